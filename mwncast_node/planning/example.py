"""The paper's three-receiver example."""

from mwncast_node.planning.model import Topology, with_reverses


def paper_example() -> Topology:
    """The source alone gives 0.4 packets a slot here, and a second channel 0.602."""
    listed = {("s", "r1"): 0.7, ("s", "r2"): 0.9, ("s", "r3"): 0.4, ("r1", "r3"): 0.9, ("r2", "r3"): 0.8}
    return Topology("s", ("r1", "r2", "r3"), with_reverses(listed))
