"""The transmission of a strip: clean, with disorder, and with disorder in a magnetic field."""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

length, width = 40, 12
leads = {"left": lf.strip_lead(range(width), 0, 0), "right": lf.strip_lead(range(-width, 0), 0, 0)}
energies, disorder = np.linspace(-2.05, -0.9, 300), lf.anderson(length * width, 0.5, seed=1)
figure, ax = plt.subplots(layout="compressed")
for label, onsite, flux in [("clean", 0, 0), ("disorder", disorder, 0), ("disorder and field", disorder, 0.06)]:
    strip = lf.System(lf.lattice(length, width, onsite=onsite, flux=flux), leads, statistics="fermion")
    values = lf.transmission(strip, "left", "right", energies)
    lf.plot.transmission(energies, values, ax, label=label, yscale="linear")
figure.savefig("staircase.png")
