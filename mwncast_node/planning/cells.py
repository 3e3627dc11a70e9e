"""Random cells under Rayleigh fading."""

import cmath
import math
import random

from mwncast_node.errors import InputError
from mwncast_node.planning.model import Topology

MAX_CELL_NODES = 2000
"""Nearly every pair of nodes has a link, so a cell grows with the square of this."""


def random_cell(
    nodes: int, seed: int = 0, edge_prp: float = 0.3, exponent: float = 3.0, radius: float = 1.0
) -> Topology:
    """`nodes` receivers, `n1` onwards, uniform on a disc with the source `s` at its centre.

    Under Rayleigh fading a frame arrives with probability exp(−c·d^exponent), so a link of length d has PRP
    `edge_prp ** (d ** exponent)`, rounded here to three decimals. `edge_prp` is the PRP at distance 1.
    """
    if not 1 <= nodes <= MAX_CELL_NODES:
        raise InputError(f"a random cell has from 1 to {MAX_CELL_NODES} nodes, not {nodes}")
    if not 0 < edge_prp < 1:
        raise InputError(f"the edge PRP must be between 0 and 1, not {edge_prp}")
    if not 0 < exponent <= 10:
        raise InputError(f"the path loss exponent must be above 0 and at most 10, not {exponent}")
    if not 0 < radius <= 1000:
        raise InputError(f"the radius must be above 0 and at most 1000, not {radius}")

    # Python promises that `random()` gives the same numbers from the same seed in every version.
    draw = random.Random(seed).random
    places = [("s", 0j)]
    places += [
        (f"n{node}", cmath.rect(radius * math.sqrt(draw()), math.tau * draw()))
        for node in range(1, nodes + 1)
    ]
    links = {}
    for index, (one, here) in enumerate(places):
        for other, there in places[index + 1 :]:
            if prp := round(1000 * edge_prp ** (abs(here - there) ** exponent)) / 1000:
                links[one, other] = links[other, one] = prp
    return Topology("s", tuple(name for name, _ in places[1:]), links)
