"""The Rice-Mele pump: one particle crosses in each slow cycle, until dephasing heats the band."""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

size, period = 16, 100.0
signs, hop = (-1.0) ** np.arange(size), np.roll(np.eye(size), 1, axis=1)
ring, dimers = -0.5 * (hop + hop.T), -0.4 * (signs[:, None] * hop + hop.T * signs)
stagger = np.diag(0.8 * signs)


def drive(dimers, period):
    return [(dimers, lambda t: np.cos(2 * np.pi * t / period)), (stagger, lambda t: np.sin(2 * np.pi * t / period))]


figure, (cycle, counted, biased) = plt.subplots(1, 3, figsize=(7.2, 2.3))
lower_band = lf.Orbitals(np.linalg.eigh(ring + dimers)[1][:, : size // 2].T)
for dephasing in (0.0, 0.003, 0.03):
    system = lf.System(ring, dephasing=dephasing, statistics="fermion")
    run = lf.evolve(system, np.linspace(0, 3 * period, 181), lower_band, drive=drive(dimers, period))
    counted.plot(run.times / period, run.transferred((0, 1)), label=rf"$\kappa = {dephasing:g}$")
    if dephasing == 0.003:
        lf.plot.evolution(run, cycle, title=rf"ring, $\kappa = {dephasing:g}$")
counted.set(xlabel="time / period", ylabel="particles pumped", title="ring")
counted.legend()

dimers[0, -1] = dimers[-1, 0] = 0.0
frequencies = np.linspace(0.25, 3, 12)
for dephasing, colour in ((0.0, "C0"), (0.03, "C2")):
    system = lf.chain(size, dephasing=dephasing, statistics="fermion")
    runs = [lf.periodic_state(system, drive(dimers, each), each, points=2) for each in 2 * np.pi / frequencies]
    currents = [run.transferred("left")[-1] / run.times[-1] for run in runs]
    biased.plot(frequencies, currents, ".-", color=colour, label=rf"$\kappa = {dephasing:g}$")
biased.set(xlabel="frequency", ylabel="mean current", title="chain between reservoirs")
biased.legend()
figure.savefig("rice_mele_pump.png")
