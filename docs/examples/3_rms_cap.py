"""Cap the signal at the busier of two pumps, and see the other one take over."""

import matplotlib.pyplot as plt
import numpy as np

import lmi_design as ld

tank = ld.examples.quadruple_tank()
free = ld.synthesize(tank, 1.05)
busier = np.argmax(free.injection_rms)

shares, designs = [0.2, 0.4, 0.6, 0.8, 1.0], []
for share in shares:
    caps = np.full(tank.m, np.inf)
    caps[busier] = share * free.injection_rms[busier]
    designs.append(ld.synthesize(tank, 1.05, max_injection_rms=caps))

_, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(shares, [x.injection_rms for x in designs], "o-", label=["pump 0", "pump 1"])
top.set(ylabel="RMS of ξ (V)")
top.legend()
bottom.plot(shares, [x.loss for x in designs], "o-", label="loss")
bottom.plot(shares, [x.lower_bound for x in designs], "--", label="lower bound")
bottom.set(xlabel=f"cap on pump {busier}, as a share of its RMS without a cap")
bottom.set(ylabel="loss per step")
bottom.legend()
plt.show()
