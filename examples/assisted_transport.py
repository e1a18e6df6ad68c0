"""Dephasing-assisted transport in the network of Biggerstaff et al., Nature Communications 7, 11282 (2016).

One particle starts on the first of four sites, and the third has a sink. A third of it is caught in a dark mode, which
dephasing releases; too much dephasing freezes all motion.
"""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

H = np.eye(4, k=1) + np.eye(4, k=-1) + np.diag([0, 0, 0, 1])
sink, start, times = {"sink": lf.Reservoir(2, rate=1, occupation=0)}, [1, 0, 0, 0], [20, 100, 1000]
print("Without dephasing", 1 - lf.steady_state(lf.System(H, sink), initial=start).populations.sum(), "arrives.")

dephasings = np.geomspace(1e-4, 1e4, 65)
arrived = [-lf.evolve(lf.System(H, sink, dephasing), times, start).transferred("sink") for dephasing in dephasings]
figure, ax = plt.subplots()
ax.semilogx(dephasings, arrived, label=[f"$t = {time}$" for time in times])
ax.axhline(2 / 3, color="gray", linestyle=":", label="2/3")
ax.set(xlabel="dephasing / hopping", ylabel="share that has arrived", ylim=(0, 1.03))
ax.legend()
figure.savefig("assisted_transport.png")
