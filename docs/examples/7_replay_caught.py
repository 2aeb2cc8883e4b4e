"""Simulate replays of the tanks' sensors, and watch the matched statistic cross its threshold."""

import matplotlib.pyplot as plt

import lmi_design as ld

rule = ld.Rule(test="matched", mean_steps=1e6)
design = ld.synthesize(ld.examples.quadruple_tank(), 1.02).with_rule(rule)

result = ld.simulate(design, attack=ld.ReplayAttack(), steps=400, runs=200)
print(result.summary())

ld.plots.plot_statistic(result)
plt.show()
