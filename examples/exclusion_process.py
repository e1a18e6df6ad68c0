"""From ballistic to diffusive: the cumulants of a dephased fermion chain approach those of the exclusion process."""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

collisions = np.geomspace(0.01, 1000, 21)  # κL/J, the length in mean free paths
figure, axes = plt.subplots(1, 2, figsize=(7, 2.6))
for length in (4, 16, 64):
    systems = [lf.chain(length, dephasing=each / length, statistics="fermion") for each in collisions]
    current, *higher = np.transpose([lf.cumulants(system, "left", 3) for system in systems])
    for ax, cumulant in zip(axes, higher):
        ax.semilogx(collisions, cumulant / current, label=f"{length} sites")
for ax, order, limit in zip(axes, (2, 3), (3, 15)):
    ax.axhline(1 / limit, color="gray", linestyle=":", label=f"exclusion process, 1/{limit}")
    ax.set(xlabel=r"$\kappa L / J$", ylabel=f"$c_{order} / c_1$")
    ax.legend()
figure.savefig("exclusion_process.png")
