"""Ask for a larger disk margin than the cheapest generator leaves, and see its price."""

import matplotlib.pyplot as plt

import lmi_design as ld

motor = ld.examples.dc_motor()
cheapest = ld.synthesize(motor, 1.03)
designs = [cheapest]
for margin in (0.8, 0.9, 1.0, 1.1):
    designs.append(ld.synthesize(motor, 1.03, min_disk_margin=margin, order=3))

reached = [ld.margins(x).with_generator[0] for x in designs]
disk = [x.disk for x in reached]

_, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(disk, [100 * (x.loss / cheapest.loss - 1) for x in designs], "o-")
top.set(ylabel="rise in the loss (%)")
bottom.plot(disk, [x.gain_lower for x in reached], "o-")
bottom.set(xlabel="disk margin", ylabel="least stable gain")
plt.show()
