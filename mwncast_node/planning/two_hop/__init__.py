"""The solvers for the paper's model, in which data travels at most two hops.

`problem` reduces a topology to the relays and receivers that can affect the capacity. Every solver takes that
`Problem` and returns each relay set's share of the slots.

`greedy` is the paper's heuristic. The best shares are the solution of a linear program with a column for each
relay set. `small` lists every set and solves it directly. For larger networks there are too many sets, so
`optimal` uses column generation: `master` solves the program over the sets found so far, and `pricing` uses
its dual values to find sets that would improve it.

`shared` is for a medium on which the source and its relays take turns. It has a problem of its own.
"""
