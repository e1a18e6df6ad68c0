"""Fermions released from a density wave: entanglement grows linearly, and loss turns it into plain entropy."""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

length, times = 80, np.linspace(0, 28, 29)
closed, wave = lf.chain(length, rate=0, statistics="fermion"), np.arange(length) % 2
figure, (growth, leak) = plt.subplots(1, 2, figsize=(7.2, 2.6))

# Pairs of quasiparticles fly apart at the speeds ±J sin k, and each that straddles an end of the block gives ln 2.
run, speeds = lf.evolve(closed, times, wave), np.sin(np.linspace(0, np.pi, 1001))
for size in (8, 16, 24):
    block = range((length - size) // 2, (length + size) // 2)
    growth.plot(times, [lf.entropy(state, block) for state in run], "o", markersize=2.5, label=f"{size} sites")
    (line,) = growth.plot(times, np.log(2) * np.minimum(2 * np.outer(times, speeds), size).mean(axis=1), "k", lw=0.6)
line.set_label("quasiparticles")
growth.set(xlabel="time", ylabel="entropy of a block")
growth.legend()

for loss in (0.0, 0.02, 0.1):
    run = lf.evolve(closed.replace(reservoirs={"loss": lf.Reservoir(range(length), loss, 0)}), times, wave)
    leak.plot(times, [lf.negativity(state, range(24, 40), range(40, 56)) for state in run], label=f"loss {loss:g}")
leak.set(xlabel="time", ylabel="negativity of two adjacent blocks")
leak.legend()
figure.savefig("entanglement_growth.png")
