"""The many-body Liouvillian with counted jumps, whose leading eigenvalue is θ(s). Dephasing leaves no smaller problem.

`operator` writes it down, `bases` chooses where, and `corrections` solves its linear equations in doubles. With
residuals in double-double arithmetic, `eigenvalue` refines those solutions into θ. For bosons `domain` says where θ is
finite.
"""
