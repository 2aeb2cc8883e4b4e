"""Decide which variable of a file is which part of the plant, or refuse to guess.

A *role* is a part of the plant, such as A, Q or dt. A *workspace* is a file of MATLAB or Octave,
which may also hold unrelated variables. A *level* is the variables at the top of a file, or those
in one struct or cell.
"""
