"""The energy current through the Ising chain Σ σˣσˣ + h Σ σᶻ, whose end spins are held at different magnetisations."""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

fields = np.linspace(0.05, 3, 40)
figure, ax = plt.subplots()
for length, dephasing, style in ((4, 0.0, "o"), (24, 0.0, "-"), (24, 0.02, "--")):
    pairing = np.eye(length, k=1) - np.eye(length, k=-1)
    chains = [lf.chain(length, -2, 2, (0.9, 0.1), dephasing, 2 * field, "fermion") for field in fields]
    currents = [lf.steady_state(chain.replace(pairing=pairing)).energy_current("left") for chain in chains]
    ax.plot(fields, currents, style, markersize=2.5, label=rf"{length} spins, $\kappa = {dephasing:g}$")
ax.set(xlabel="field $h$", ylabel="energy current")
ax.legend()
figure.savefig("open_ising_chain.png")
