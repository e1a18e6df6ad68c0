"""Interaction narrows the paper's current distribution, and turns its ballistic chain into a resistor.

These are truncated Wigner trajectories. They are approximate, and hold here because the sites have many particles.
"""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

strength = 0.01
figure, (law_ax, length_ax, profile_ax) = plt.subplots(1, 3, figsize=(7, 2.4))

system, bond, edges = lf.chain(4, rate=0.5, occupation=(100, 1)), (1, 2), np.linspace(-200, 300, 41)
x = np.linspace(-200, 300, 501)
law_ax.semilogy(x, lf.current_distribution(lf.steady_state(system), bond).pdf(x), color="black", label="$U = 0$")
for U, colour in ((strength, "C0"), (2 * strength, "C1")):
    currents = lf.sample(system, 20_000, time=100, seed=0, interaction=U).current(bond)
    print(f"U = {U}: the current is {currents.mean():.1f} on average, and spreads by {currents.std():.1f}")
    law_ax.stairs(np.histogram(currents, edges, density=True)[0], edges, color=colour, label=f"$U = {U}\\,J$")
law_ax.set(xlabel="current on the middle bond", ylabel="probability density", xlim=(-200, 300), ylim=(1e-5, 0.1))
law_ax.legend(loc="upper right", handlelength=1)

lengths = np.array([3, 6, 12, 24, 48])
for drain, colour in ((1, "C0"), (50, "C2")):
    baths, conductances = {"rate": 0.5, "occupation": (100, drain)}, []
    for length in lengths:
        # The current settles on the time of diffusion, and averaging along the paths saves trajectories.
        times = np.linspace(0.5, 1, 129) * (length**2 + 1000)
        samples = lf.sample(lf.chain(length, **baths), 512, seed=0, times=times, interaction=strength)
        current = np.mean([samples.current((j, j + 1), along_paths=True) for j in range(length - 1)])
        conductances.append(current / (100 - drain))
    print(f"Right end at {drain}: current / difference of the occupations =", np.round(conductances, 4))
    length_ax.loglog(lengths, conductances, "o-", color=colour, label=rf"$\bar n_R = {drain}$")
    profile_ax.plot((abs(samples.paths) ** 2).mean(axis=(0, 1)) - 1, color=colour)
    profile_ax.plot(lf.steady_state(samples.system).populations, color=colour, linestyle=":")
length_ax.axhline(lf.paper.current(4, rate=0.5, occupation=(1, 0)), color="black", linestyle=":", label="$U = 0$")
length_ax.plot([12, 48], [0.38 / 12, 0.38 / 48], color="gray", linestyle="--", label="$1/L$")
length_ax.set(xlabel="length $L$", ylabel=r"current / $(\bar n_L - \bar n_R)$", ylim=(5e-3, 0.3))
length_ax.set_xticks(lengths, map(str, lengths))
length_ax.set_xticks([], minor=True)
length_ax.legend()
profile_ax.set(xlabel="site", ylabel="population", ylim=(0, 105))
figure.savefig("interacting_chain.png")
