"""dρ/dt = S − 𝓛ρ, on which steady states, dynamics and counting all stand.

    𝓛ρ = i(H_eff ρ − ρ H_eff†) − diag(κ_j ρ_jj),     H_eff = H − (i/2) diag(γ + κ),     S = diag(γ n̄)

`terms` writes it down, `inverse` solves it for any source, and `dark_modes` finds where it is singular. `estimates`
and `methods` say how a number is vouched for and how a solver is chosen, and `state` is what users get.

`quadratic` widens the equation to collective baths, gain, a pump and pairing, in any `arithmetic`. `moment_inverse` and
`wide_inverse` invert that, `refinement` makes their results exact, and `silent` finds its dark modes.
"""
