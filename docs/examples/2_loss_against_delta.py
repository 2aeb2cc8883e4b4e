"""Trace the least loss against the growth rate, with its lower bound."""

import matplotlib.pyplot as plt
import numpy as np

import lmi_design as ld

deltas = 1 + np.geomspace(0.002, 0.2, 15)
curve = ld.tradeoff(ld.examples.lightly_damped(), deltas)
print(curve)

ld.plots.plot_tradeoff(curve)
plt.show()
