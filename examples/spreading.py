"""One particle on a closed chain: ballistic without dephasing, and diffusive after a time 1/κ with it."""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

x = np.arange(-120, 121)
figure, (cone, cloud, growth) = plt.subplots(1, 3, figsize=(7.2, 2.3))
for ax, dephasing in ((cone, 0.0), (cloud, 0.3)):
    run = lf.evolve(lf.chain(len(x), rate=0, dephasing=dephasing), np.linspace(0, 100, 151), initial=x == 0)
    lf.plot.evolution(run, ax, vmin=1e-5, title=rf"$\kappa = {dephasing:g}$")

times = np.geomspace(0.1, 100, 25)
for dephasing in (0.0, 0.3, 3.0):
    run = lf.evolve(lf.chain(len(x), rate=0, dephasing=dephasing), times, initial=x == 0)
    growth.loglog(times, run.populations @ x**2, label=rf"$\kappa = {dephasing:g}$")
growth.set(xlabel="time", ylabel="variance")
growth.legend()
figure.savefig("spreading.png")
