"""The current through three dots in a row, against the bias."""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

dots = lf.chain(3, J=0.6, onsite=0.7).hamiltonian


def current(bias, temperature):
    leads = {"left": lf.Lead(0, 0.04, bias / 2, temperature), "right": lf.Lead(-1, 0.04, -bias / 2, temperature)}
    return lf.steady_state(lf.System(dots, leads, statistics="fermion")).current("left")


biases = np.linspace(0, 3, 120)
figure, ax = plt.subplots(layout="compressed")
for temperature in (0, 0.03, 0.15):
    ax.plot(biases, [current(bias, temperature) for bias in biases], label=f"$T = {temperature}$")
ax.set(xlabel=r"bias $\mu_L - \mu_R$", ylabel="current")
ax.legend()
figure.savefig("current_voltage.png")
