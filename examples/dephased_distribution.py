"""With dephasing, the current on a bond departs from the Laplace law of a Gaussian state with the same SPDM."""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

bond, count = (1, 2), 40_000
figure, axes = plt.subplots(1, 3, figsize=(7, 2.4), sharey=True)
for ax, dephasing in zip(axes, (0.0, 0.5, 2.0)):
    system = lf.chain(4, rate=0.5, occupation=(100, 1), dephasing=dephasing)
    state, currents = lf.steady_state(system), lf.sample(system, count, seed=0).current(bond)
    n, mean = state.populations[1:3], state.current(bond)

    exact = lf.current_correlation(state, bond, bond) + (n.sum() + 2) / 4  # the Husimi symbol adds vacuum noise
    sampled, error = np.mean(currents**2), np.std(currents**2) / np.sqrt(count)
    width = np.sqrt(np.prod(n + 1))
    laplace = (width**2 + 3 * mean**2) / 2
    print(f"κ = {dephasing}: <I²> is {exact:.0f}, sampled {sampled:.0f} ± {error:.0f}, Laplace {laplace:.0f}")
    assert abs(sampled - exact) < 4 * error

    x = np.linspace(-250, 350, 601)
    ax.hist(currents, x[::20], weights=np.full(count, 0.05 / count), color="#a9c6e0", label="trajectories")
    ax.semilogy(x, np.exp(-2 * abs(x) / (width + np.sign(x) * mean)) / width, color="#b2182b", label="Laplace law")
    ax.set(xlabel="current on the middle bond", title=rf"$\kappa = {dephasing:g}$", ylim=(2e-6, 0.05))
axes[0].set_ylabel("probability density")
axes[2].legend(loc="upper right", handlelength=1)
figure.savefig("dephased_distribution.png")
