"""Systems between leads, energy by energy.

    ρ = ∫ dω/2π G [Σ_α Γ_α(ω) f_α(ω) + diag(κ_j ρ_jj)] G†,     G⁻¹ = ω − H − Σ_α Σ_α(ω) + (i/2) diag(κ + probes)

`channels` lists all that damps and feeds the system, and `fillings` says how full it is. `graph` makes each self-energy
a node of the network, `waves` gives the elements of G that a question needs, and `integral` integrates any function of
them over the `mesh`. `spectra` and `response` are public.
"""
