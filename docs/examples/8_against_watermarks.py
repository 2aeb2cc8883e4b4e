"""Compare the generator with watermarks of the same loss and the same rate of false detections."""

import matplotlib.pyplot as plt

import lmi_design as ld

design = ld.synthesize(ld.examples.quadruple_tank(), 1.05)
comparison = ld.compare(design, mean_steps=1000, steps=300, runs=100, attack=ld.InformedAttack())
print(comparison)

# Without any signal most runs go undetected, so plain LQG has no mean time to draw.
best = {name: x.detection for name, x in comparison.best.items() if name != "plain LQG"}
errors = [x.mean_interval[1] - x.mean for x in best.values()]

_, ax = plt.subplots(layout="constrained")
ax.barh(list(best), [x.mean for x in best.values()], xerr=errors)
ax.invert_yaxis()
ax.set(xlabel="mean steps to detection, with its 95% interval")
plt.show()
