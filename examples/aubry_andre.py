"""The Aubry-André transition, and how dephasing washes it out."""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

strengths = np.linspace(0, 2, 33)
figure, ax = plt.subplots()
for dephasing in (0.0, 0.001, 0.03, 1.0):
    chains = [
        lf.chain(89, onsite=lf.aubry_andre(89, strength, phase=1.0), dephasing=dephasing) for strength in strengths
    ]
    currents = [lf.steady_state(chain).current("left") for chain in chains]
    ax.semilogy(strengths, currents, label=rf"$\kappa = {dephasing:g}$")
ax.axvline(1, color="gray", linestyle=":")
ax.set(xlabel="potential strength / $J$", ylabel="current", ylim=(1e-12, 1), title="89 sites")
ax.legend()
figure.savefig("aubry_andre.png")
