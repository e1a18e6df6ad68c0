"""One level between a hot and a cold lead, which pushes particles up a bias."""

import matplotlib.pyplot as plt
import numpy as np

import lindflow as lf

plt.style.use("lindflow.plot.journal")

hot, cold, level = 0.2, 0.1, 0.5


def power_and_heat(rate, bias):
    leads = {"hot": lf.Lead(0, rate, 0, hot), "cold": lf.Lead(0, rate, bias, cold)}
    state = lf.steady_state(lf.System([[level]], leads, statistics="fermion"))
    return bias * state.current("hot"), state.heat_current("hot")


figure, ax = plt.subplots(layout="compressed")
for rate in (0.001, 0.01, 0.1):
    power, heat = np.transpose([power_and_heat(rate, bias) for bias in 0.25 * np.sin(np.linspace(0, 1.55, 70))])
    ax.plot(power / power.max(), power / heat / (1 - cold / hot), label=rf"$\Gamma = {rate}$")
ax.set(xlabel="power / its maximum", ylabel="efficiency / Carnot's", xlim=(0, 1.03), ylim=(0, 1))
ax.legend(loc="center", bbox_to_anchor=(0.55, 0.47))
figure.savefig("heat_engine.png")
