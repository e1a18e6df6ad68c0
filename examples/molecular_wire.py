"""From tunnelling to hopping: the conductance of a bridge whose levels lie above the Fermi energy."""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

leads = {"left": lf.Lead(0, 1, 0, 0.02), "right": lf.Lead(-1, 1, 0, 0.02)}


def conductance(length, rate):
    wire = lf.System(lf.chain(length, onsite=2.0).hamiltonian, leads, statistics="fermion", elastic_dephasing=rate)
    return 2 * np.pi * lf.linear_response(wire, "left", "right").conductance


lengths = range(1, 15)
figure, ax = plt.subplots(layout="compressed")
for rate in (0.1, 0.01, 0.001, 0):
    ax.semilogy(lengths, [conductance(length, rate) for length in lengths], "o-", ms=3, label=f"{rate:g}")
ax.set(xticks=lengths[1::2], xlabel="sites", ylabel=r"conductance / $(1/2\pi)$")
ax.legend(title="elastic dephasing")
figure.savefig("molecular_wire.png")
