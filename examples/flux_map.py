"""The currents in a lattice with magnetic flux, fed at one corner and drained at the opposite one."""

import matplotlib.pyplot as plt

import lindflow as lf

plt.style.use("lindflow.plot.journal")

length, width = 16, 10
corners = {"source": lf.Reservoir(0, 1, 1), "drain": lf.Reservoir(-1, 1, 0)}
state = lf.steady_state(lf.System(lf.lattice(length, width, flux=0.2), corners, dephasing=0.02))
figure, ax = plt.subplots(figsize=(5, 3.2), layout="compressed")
lf.plot.current_map(state, (length, width), ax)
figure.savefig("flux_map.png")
