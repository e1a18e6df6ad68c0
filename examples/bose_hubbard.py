"""Interactions by way of QuTiP: the current of a Bose-Hubbard chain leaves the paper's value as U grows."""

import matplotlib.pyplot as plt
import numpy as np
import qutip

import lindflow as lf

plt.style.use("lindflow.plot.journal")

baths = {"rate": 0.5, "occupation": (0.1, 0.0)}
interactions = np.array([0, 0.25, 0.5, 1, 1.5, 2, 3, 4, 6])
currents = []
for U in interactions:
    H, jumps, a = lf.to_qutip(lf.chain(3, **baths), cutoff=4, interaction=U)
    currents.append(0.5 * qutip.expect(a[-1].dag() * a[-1], qutip.steadystate(H, jumps)))

figure, ax = plt.subplots()
ax.plot(interactions, currents, "o-", label="3 sites of 4 levels")
ax.axhline(lf.paper.current(3, **baths), color="gray", linestyle=":", label="without interactions")
ax.set(xlabel="$U / J$", ylabel="current")
ax.legend()
figure.savefig("bose_hubbard.png")
