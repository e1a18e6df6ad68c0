"""The dephasing on each site that drives the largest current through a tilted chain of 200 sites.

The tilt localises every mode, so without dephasing no current flows; too much of it freezes the motion. A bond conducts
best when the mean dephasing of its two sites matches their difference in energy.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize, minimize_scalar

import lindflow as lf

plt.style.use("lindflow.plot.journal")


def loss(dephasing, chain):
    """−200 log I, which gives each site a derivative of order 1, and its gradient."""
    state = lf.steady_state(chain.replace(dephasing=dephasing))
    current, found = state.current("left"), lf.gradient(state, current="left")
    return -200 * np.log(current), -200 * found.dephasing / current


figure, axes = plt.subplots(2, sharex=True)
for ax, disorder, title in zip(axes, (0.0, 2.0), ("even tilt", "with disorder")):
    chain = lf.chain(200, onsite=np.arange(200) + lf.anderson(200, disorder, 0))
    uniform = minimize_scalar(lambda *both: loss(*both)[0], args=(chain,), bounds=(0.2, 3), options={"xatol": 1e-3})
    best = minimize(loss, np.full(200, uniform.x), (chain,), jac=True, bounds=[(0.2, 10)] * 200, tol=1e-12)
    gain = np.expm1((uniform.fun - best.fun) / 200)
    print(f"{title}: {gain:.2%} more current than at the best uniform rate, after {best.nfev} gradients")

    ax.plot(best.x, "o", markersize=1.5)
    ax.axhline(uniform.x, color="gray", linestyle=":", label="best uniform rate")
    ax.set(ylabel="dephasing / $J$", title=f"{title}: {gain:.2%} more current")
axes[0].legend(loc="lower center")
axes[1].set_xlabel("site")
figure.savefig("optimal_dephasing.png")
