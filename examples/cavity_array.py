"""In a pumped array of cavities, dephasing turns the coherent wave into light that diffuses."""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

length = 200
losses = {"mirrors": lf.Reservoir(range(length), 0.002, 0), "output": lf.Reservoir(-1, 1, 0)}
figure, ax = plt.subplots()
for colour, dephasing in (("C0", 0.02), ("C1", 0.2)):
    array = lf.chain(length, dephasing=dephasing).replace(reservoirs=losses, pump=np.eye(length)[0])
    state = lf.steady_state(array)
    ax.semilogy(state.populations, color=colour, label=rf"all light, $\kappa = {dephasing:g}$")
    ax.semilogy(np.abs(state.amplitudes) ** 2, "--", color=colour, label="its coherent part")
ax.set(xlabel="cavity", ylabel="photons", ylim=(1e-4, 100))
ax.legend(loc="lower right")
figure.savefig("cavity_array.png")
