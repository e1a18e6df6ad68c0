"""The currents in a lattice with magnetic flux, fed at one corner and drained at the opposite one."""

import matplotlib.pyplot as plt

import lindflow as lf

length, width = 16, 10
corners = {"source": lf.Reservoir(0, 1, 1), "drain": lf.Reservoir(-1, 1, 0)}
state = lf.steady_state(lf.System(lf.lattice(length, width, flux=0.2), corners, dephasing=0.02))
figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
lf.plot.current_map(state, (length, width), ax)
figure.savefig("flux_map.png", dpi=130)
