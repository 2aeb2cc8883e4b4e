"""Identify a heater from a simulated log, and place the mode where the model can be trusted."""

import matplotlib.pyplot as plt

import lmi_design as ld

u, y = ld.examples.heater_log(4000)
found = ld.identify(u, y, dt=1)
print(found)

band = (0.1, 0.2)  # rad/s
design = ld.synthesize(found.plant, 1.015, band=band, controller="external")
print(design)

ax = ld.plots.plot_response(found)
ax.axvspan(*band, color="C3", alpha=0.3, label="band of the growing mode")
ax.legend(loc="lower left")
plt.show()
