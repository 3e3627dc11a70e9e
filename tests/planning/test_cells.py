import math

import pytest

from mwncast_node.errors import InputError
from mwncast_node.planning.cells import MAX_CELL_NODES, random_cell


@pytest.mark.parametrize(("edge_prp", "exponent", "radius"), [(0.3, 3, 1), (0.5, 2, 1.5)])
def test_nodes_are_uniform_on_the_disc_and_links_are_alike_both_ways(edge_prp, exponent, radius):
    cell = random_cell(200, 1, edge_prp, exponent, radius)
    distances = sorted(math.log(cell.prp("s", node), edge_prp) ** (1 / exponent) for node in cell.receivers)
    areas = [(distance / radius) ** 2 for distance in distances]
    # Kolmogorov-Smirnov at the 1% level.
    assert max(abs(area - rank / 200) for rank, area in enumerate(areas)) < 1.63 / 200**0.5
    assert all(cell.prp(b, a) == prp for (a, b), prp in cell.links.items())


def test_the_seed_decides_the_cell():
    assert random_cell(9, 4) == random_cell(9, 4) != random_cell(9, 5)


@pytest.mark.parametrize(
    "options",
    [{"nodes": 0}, {"nodes": MAX_CELL_NODES + 1}, {"edge_prp": 1}, {"exponent": math.nan}, {"radius": 0}],
)
def test_bad_arguments(options):
    with pytest.raises(InputError):
        random_cell(**{"nodes": 5} | options)
