"""The tuning constants of the search. docs/benchmarks.md measures each heuristic's effect."""

# A step aims this far inside each limit, so that an iterate which lands near its aim is feasible.
GROWTH_AIM = 5e-6  # as a share of δ − 1
CONE_AIM = 3e-4  # as a share of the margin and the caps; it covers peaks between the grid's angles

# The cone program
EXCESS_PRICE = 60.0  # log loss per unit of excess; a margin that costs more counts as out of reach
NEAR_LIMIT = 0.8  # one step seldom takes a sensitivity from below this share up to its limit
MOST_ANGLES = 64  # margin cones in one program; half as many lose the flat peaks of high orders
SLOWEST_POLE = 0.05  # of 1 − 1/δ; the grid would miss the peaks of a pole nearer the circle

# The descent
STEP_LENGTHS = (1, 0.35, 0.1, 0.02)  # shares of a proposed step, tried in turn
CORRECTED_LENGTH = 0.3  # a shorter step is so nearly linear that it needs no correction
ENOUGH_DECREASE = 0.1  # of the predicted decrease; a step that achieves less is corrected first
PRICE_FACTOR = 1.5  # the merit's price must exceed the multipliers, or a step may not lower it
MOST_RESCALING = 0.3  # of the gain; beyond it the growth rates' slopes do not hold
CORRECTIONS = 4  # each squares the linearisation's error, so more do not help
CURVATURE_STEPS = 15  # after these, the coordinates have turned too far for the BFGS estimate
LEAST_PREDICTED = 2e-5  # of the loss; a smaller predicted decrease is lost in the aims above
TOLERANCE = 3e-4  # of the loss: the least decrease from three steps together
STEPS = 25  # at each order, and twice that at the last; later steps save under 0.1%
INFEASIBLE_STEPS = 6  # at an order too low for the margin, where more states help more than steps

# The starts
ANCHOR_SEARCHES = 12  # each from its own draw of a point for each subset
ANCHOR_PAIRS = 4  # complex points; each adds two poles to the basis
ANCHOR_STARTS = 5  # results of those searches that become starts, the cheapest first
ANCHOR_MOVES = 4  # times that a costly subset may move to another point
RANDOM_STARTS = 12  # they matter most at a low order, to which the other starts reduce badly
FEWEST_RANDOM_STARTS = 3  # on a large plant
WORK = 4e6  # random starts times the cubes of the paths' sizes: about a second of eigenvalues
OTHER_MODES = 3  # further peaks from which the search for a margin alone may be repeated
# Every start gets the first steps, and those that are kept get the further ones. With fewer, the
# start that would end best is often still behind.
FIRST_STEPS, KEPT_STARTS, FURTHER_STEPS = 5, 8, 10
NEAR_BOUND = 0.005  # a start within this share of the bound ends the search for others
DISTINCT = 0.01  # starts whose losses are closer than this share count as one

# The order
DEFAULT_ORDER = 8  # enough for a margin within a few percent of any order's
MOST_ORDER = 40  # a larger order= is filled with idle states
NEW_POLES = 4  # candidates that are tried for each added state; more save nothing
