"""Loss, delay and cost models, and the choice of window and speed.

Packets enter the window at the *speed*, and a node hears symbols at its *capacity*. The difference makes the
node's *lag*, the number of packets that it has no equation for, a random walk (`walk`). The node decodes
everything whenever the lag returns to 0, and loses packets if the lag reaches the width of the window. Those
two levels are the walk's *barriers*.

There are three models of this walk. `paper` has the paper's formulas. `exact` solves one link as a Markov
chain (`chain`), with numpy. `estimate` has fast closed forms that also cover relays, on the per-node numbers
from `nodes`. A source uses only the last, through `tuning.choose`, which searches for the window, speed and
coding with the best goodput that meet its targets.
"""
