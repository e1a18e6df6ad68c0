"""A chain whose bonds lose a_j + i a_j+1 carries particles one way, and screens them off the other way."""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

length = 100
bonds = lf.Reservoir(range(length), 0.3, 0, modes=np.eye(length - 1, length) + 1j * np.eye(length - 1, length, k=1))
figure, ax = plt.subplots()
for colour, (side, occupation) in zip(("C0", "C1"), {"left": (1, 0), "right": (0, 1)}.items()):
    for dephasing, style in ((0.0, "-"), (0.3, "--")):
        chain = lf.chain(length, J=2, occupation=occupation, dephasing=dephasing)
        state = lf.steady_state(chain.replace(reservoirs={**chain.reservoirs, "bonds": bonds}))
        ax.semilogy(state.populations, style, color=colour, label=rf"fed on the {side}, $\kappa = {dephasing:g}$")
ax.set(xlabel="site", ylabel="population")
ax.legend(loc="lower right")
figure.savefig("non_reciprocal_chain.png")
