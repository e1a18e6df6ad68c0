"""How unlikely a current is: the rate function with and without dephasing."""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

figure, (plain, scaled) = plt.subplots(1, 2, figsize=(6.8, 2.6))
ratios = np.linspace(0, 2.5, 26)
for dephasing in (0.0, 0.3, 3.0):
    system = lf.chain(5, dephasing=dephasing, statistics="fermion")
    mean = lf.steady_state(system).current("left")
    rates = lf.rate_function(system, "left", mean * ratios)
    plain.plot(mean * ratios, rates, label=rf"$\kappa = {dephasing:g}$")
    scaled.plot(ratios, rates / mean)

# A long exclusion process between a full and an empty reservoir has θ = Ī arsinh²√(eˢ − 1).
s = np.linspace(-14, 5, 400)
theta = (np.arcsinh(np.sqrt(np.expm1(s) + 0j)) ** 2).real
slope = np.gradient(theta, s)
scaled.plot(slope, s * slope - theta, ":", color="gray", label="diffusive limit")

plain.set(xlabel="current $I$", ylabel=r"rate function $\Phi$")
scaled.set(xlabel=r"$I / \bar I$", ylabel=r"$\Phi / \bar I$", xlim=(0, 2.5), ylim=(0, 5))
plain.legend()
scaled.legend(loc="upper center")
figure.savefig("rate_function.png")
