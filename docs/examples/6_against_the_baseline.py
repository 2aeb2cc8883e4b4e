"""Time the LMIs and the nonlinear program on a few random plants."""

import time

import matplotlib.pyplot as plt

import lmi_design as ld

methods = {
    "LMIs": {"method": "lmi"},
    "SLSQP, order 2": {"method": "nlp", "order": 2, "restarts": 2},
    "SLSQP, order 6": {"method": "nlp", "order": 6, "restarts": 2},
}
ld.synthesize(ld.examples.dc_motor(), 1.05)  # the first call loads the solver, so it is not timed

_, ax = plt.subplots(layout="constrained")
for name, options in methods.items():
    seconds, ratios = [], []
    for seed in range(5):
        plant = ld.examples.random_plant(6, 2, 2, seed=seed)
        start = time.perf_counter()
        design = ld.synthesize(plant, 1.05, **options)
        seconds.append(time.perf_counter() - start)
        ratios.append(design.loss / design.lower_bound)
    ax.semilogx(seconds, ratios, "o", label=name)

ax.set(xlabel="time for one design (s)", ylabel="loss over the lower bound")
ax.set_xticks([0.01, 0.1, 1], ["0.01", "0.1", "1"])
ax.minorticks_off()
ax.legend()
plt.show()
