"""The solvers for the paper's model, in which data travels at most two hops."""
