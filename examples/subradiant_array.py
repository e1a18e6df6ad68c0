"""Emitters on a waveguide, pumped at one end: the subradiant modes show as ever narrower resonances."""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

count, spacing = 12, 0.4 * np.pi  # the phase from one emitter to the next
phases = spacing * np.arange(count)
exchange = np.sin(np.abs(phases[:, None] - phases)) / 2
waveguide = {"guide": lf.Reservoir(range(count), np.cos(phases[:, None] - phases), 0)}

# Each resonance gets points in proportion to its width.
energies = np.linalg.eigvals(exchange - 0.5j * waveguide["guide"].rate)
around = energies.real[:, None] + energies.imag[:, None] * np.sinh(np.linspace(-3, 3, 15))
detunings = np.unique(np.append(around, np.linspace(-0.7, -0.3, 30)))
detunings = detunings[(detunings >= -0.7) & (detunings <= -0.3)]

figure, ax = plt.subplots()
for dephasing in (0.0, 0.01):
    array = lf.System(exchange, waveguide, dephasing, pump=1e-2 * np.eye(count)[0])
    stored = [lf.steady_state(array.replace(H=exchange - d * np.eye(count))).populations.sum() for d in detunings]
    ax.semilogy(detunings, stored, label=rf"$\kappa = {dephasing:g}$")
ax.set(xlabel="detuning of the pump", ylabel="stored excitation")
ax.legend()
figure.savefig("subradiant_array.png")
