"""Resistance against length with dephasing and hopping 1/r^α: superdiffusive below α = 3/2, and ohmic above."""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

ends = {"left": lf.Reservoir(0, 1, 1), "right": lf.Reservoir(-1, 1, 0)}
lengths = [12, 25, 50, 100, 200, 400]
figure, ax = plt.subplots()
for exponent in (3.0, 1.6, 1.25, 1.0):
    systems = [lf.System(lf.power_law(length, exponent), ends, dephasing=2.0) for length in lengths]
    resistances = [1 / lf.steady_state(system).current("left") for system in systems]
    slope = np.log2(resistances[-1] / resistances[-2])
    ax.loglog(lengths, resistances, "o-", label=rf"$\alpha = {exponent:g}$, last slope {slope:.2f}")
ax.set(xlabel="length", ylabel="resistance (bias / current)")
ax.set_xticks(lengths, map(str, lengths))
ax.set_xticks([], minor=True)
ax.legend()
figure.savefig("long_range.png")
