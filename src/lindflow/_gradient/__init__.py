"""Derivatives of F = tr(Oρ) + c in the steady state by every parameter, from one solution λ of 𝓛†λ = O.

    ∂F/∂H = i[λ, ρ],        ∂F/∂κ_j = −Re Σ_{k≠j} λ_jk ρ_kj,
    ∂F/∂γ = λ_jj (n̄ − ρ_jj) + ∂F/∂κ_j,        ∂F/∂n̄ = γ λ_jj                    for a bath on site j

A reservoir's current has O = −Γ, so −λ is the steady state with the fields reversed and only that reservoir filled; for
its own baths λ + 1 takes the place of λ. Each of the `methods` does the adjoint solve of the steady-state method of the
same name, `certified` tries them, and `gradient` is what users call.
"""
