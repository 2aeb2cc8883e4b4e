"""Design a generator for four water tanks, and draw the eigenvalue that it puts at δ."""

import matplotlib.pyplot as plt

import lmi_design as ld

design = ld.synthesize(ld.examples.quadruple_tank(), delta=1.1)
print(design)
print(design.verify())

ld.plots.plot_eigenvalues(design)
plt.show()
