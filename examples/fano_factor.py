"""The Fano factor of a dephased fermion chain approaches the 1/3 of a diffusive wire."""

import matplotlib.pyplot as plt

import lindflow as lf

plt.style.use("lindflow.plot.journal")

lengths = [2, 3, 4, 6, 8, 11, 15, 20]
figure, ax = plt.subplots()
for dephasing in (0.0, 0.2, 1.0, 5.0):
    found = [lf.cumulants(lf.chain(length, dephasing=dephasing, statistics="fermion"), "left") for length in lengths]
    ax.plot(lengths, [noise / current for current, noise in found], "o-", label=rf"$\kappa = {dephasing:g}$")
ax.axhline(1 / 3, color="gray", linestyle=":", label="1/3")
ax.set(xlabel="length", ylabel="Fano factor $c_2 / c_1$", xticks=lengths)
ax.legend()
figure.savefig("fano_factor.png")
