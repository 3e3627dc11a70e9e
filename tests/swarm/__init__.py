"""The swarm test: a seed draws a case, the real state machines run it, and an oracle judges the run."""
