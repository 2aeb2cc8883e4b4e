"""method="lmi" with subsets or a margin. docs/lmis.md derives each program.

1. ``guesses`` takes starts from the joint program, from the convex programs of ``anchors``, and
   from the random ones of ``screening``. It gives each a few steps, and keeps the best.
2. ``descent`` improves a start at a fixed order. Each step is one second-order cone program, which
   ``iterate`` linearises and ``lmi/programs`` states.
3. ``driver`` adds the states that, by the program's multipliers, lower the loss fastest. It
   descends again after each, until more states save little. Without ``order``, it then drops the
   states that lower the loss too little.
4. It tests the best iterate's margin by level sets, and reports the steps that led there.

An iterate is *exposed* if the replay of every subset grows at δ. Its *excess* is the share by which
it breaks the margin or a cap, and its *merit* is log(loss) plus a price times that excess.
"""
