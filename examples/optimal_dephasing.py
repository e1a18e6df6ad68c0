"""The dephasing on each site that drives the largest current through a tilted chain of 200 sites.

The tilt localises every mode, so without dephasing no current flows; too much of it freezes the motion.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize, minimize_scalar

import lindflow as lf

plt.style.use("lindflow.plot.journal")

chain = lf.chain(200, onsite=0.25 * np.arange(200))


def loss(logarithms):
    """−log I and its gradient, by the logarithms of the rates."""
    dephasing = np.exp(logarithms)
    state = lf.steady_state(chain.replace(dephasing=dephasing))
    current = state.current("left")
    return -np.log(current), -dephasing * lf.gradient(state, current="left").dephasing / current


uniform = minimize_scalar(lambda x: loss(np.full(200, x))[0], bounds=(-3, 1), options={"xatol": 1e-3})
start, bounds = uniform.x + 0.1 * (-1) ** np.arange(200), [(np.log(0.02), np.log(10))] * 200
best = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 40})
gain = np.exp(uniform.fun - best.fun) - 1
print(f"The current rises by {gain:.0%} above the best uniform rate's, after {best.nfev} gradients.")

figure, ax = plt.subplots()
ax.semilogy(np.exp(best.x), "o", markersize=1.5, label=f"site by site: {gain:.0%} more current")
ax.axhline(np.exp(uniform.x), color="gray", linestyle=":", label="best uniform rate")
ax.set(xlabel="site", ylabel="dephasing / $J$")
ax.legend()
figure.savefig("optimal_dephasing.png")
