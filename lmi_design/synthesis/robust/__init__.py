"""method="lmi" with subsets or a margin. docs/lmis.md derives each program.

1. ``anchors`` finds starts by convex programs over a fixed basis of poles. ``starts`` adds random
   ones, gives each a few steps, and keeps the best.
2. ``descent`` improves a start at a fixed order. Each step is one second-order cone program, which
   ``iterate`` linearises and ``lmi/cone_step`` hands to Clarabel.
3. ``orders`` adds the states that the program's multipliers ask for, and descends again, until
   more states gain little. Without ``order``, it then drops states that earn too little.
4. ``driver`` tests the winner's margin by level sets, and reports the steps that led to it.
"""
