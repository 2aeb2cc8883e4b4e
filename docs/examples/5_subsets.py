"""Expose a replay of either sensor alone, and compare the loss with its lower bound."""

import matplotlib.pyplot as plt

import lmi_design as ld

tank = ld.examples.quadruple_tank()
designs = {against: ld.synthesize(tank, 1.02, against=against) for against in ("all", "each")}

figure, (left, right) = plt.subplots(1, 2, layout="constrained")
for shift, (against, design) in zip((-0.2, 0.2), designs.items(), strict=True):
    rates = [ld.coverage(design)[sensors].growth_rate - 1 for sensors in (0, 1, (0, 1))]
    left.bar([shift, 1 + shift, 2 + shift], rates, 0.4, bottom=1)
    label = f'against="{against}"'
    right.bar([shift, 1 + shift], [design.loss, design.lower_bound], 0.4, label=label)

left.axhline(1.02, color="grey", linestyle="--")
left.set_xticks([0, 1, 2], ["0", "1", "both"])
left.set(xlabel="replayed sensors", ylabel="growth rate per step")
right.set_xticks([0, 1], ["loss", "lower bound"])
right.set(ylabel="cost per step")
figure.legend(loc="outside upper center", ncols=2)
plt.show()
