"""The method `"taylor"`, which treats every Markovian term, initial amplitudes and pairs, and drives.

`form` writes the equation as x' = (A_0 + Σ f_k(t) A_k) x + source. `schedule` cuts time into steps on which each f is a
polynomial, `series` and its `operators` give x as a power series on one step, and `course` joins the steps and keeps
account of the error. `readings` takes numbers from a series, `record` keeps them, and `instant` makes a state of them.
`floquet` inverts the map of one period. `leaps` replace the steps over long times without a drive, and `entry` chooses.
"""
