import random
import subprocess
import sys
from dataclasses import replace
from itertools import combinations

import highspy
import pytest

from mwncast_node.errors import InputError
from mwncast_node.planning import planner
from mwncast_node.planning.cells import random_cell
from mwncast_node.planning.example import paper_example
from mwncast_node.planning.files import load_topology
from mwncast_node.planning.model import MAX_CHANNELS, Topology, with_reverses
from mwncast_node.planning.planner import make_plan
from mwncast_node.planning.two_hop import optimal

PLANNERS = ["optimal", "greedy"]


def network(links, **rest):
    nodes = tuple(dict.fromkeys(node for link in links for node in link if node != "s"))
    return Topology("s", nodes, with_reverses(links), **rest)


def rough_network(seed, count):
    """One-way links, dead links, ties, and nodes that may not relay."""
    draw = random.Random(seed)
    value = draw.choice([draw.random, lambda: draw.choice([0.25, 0.5, 0.75, 1.0])])
    nodes = tuple(f"n{at}" for at in range(count))
    links = {(a, b): value() for a in ("s", *nodes) for b in nodes if a != b and draw.random() < 0.75}
    return Topology("s", nodes, links, frozenset(node for node in nodes if draw.random() < 0.15))


def checked(topology, channels, *options, **more):
    """A plan, held against the radio's rules and with its capacities worked out afresh."""
    plan = make_plan(topology, channels, *options, **more)
    assert sum(chosen.share for chosen in plan.sets) == pytest.approx(1, abs=1e-9)
    assert not topology.no_relay & set(plan.relays)
    heard = dict.fromkeys(topology.receivers, 0.0)
    for chosen in plan.sets:
        assert chosen.share > 0
        assert len(set(chosen.relays)) == len(chosen.relays) < channels
        assert set(chosen.listens.values()) == set(chosen.relays)
        assert not set(chosen.listens) & set(plan.relays)
        for node in heard.keys() - set(chosen.relays):
            heard[node] += chosen.share * topology.prp(chosen.listens.get(node, topology.source), node)
    assert plan.capacities == pytest.approx(heard)
    return plan


def reachable(topology):
    first = {node for node in topology.receivers if topology.prp("s", node)}
    return first | {b for a, b in topology.links if a in first - topology.no_relay and b != "s"}


def brute_force(topology, channels):
    """The best capacity and its least air time: one program over every set, for every choice of relays."""
    nodes = sorted(reachable(topology))
    able = [node for node in nodes if node not in topology.no_relay]
    results = []
    for relays in (group for count in range(len(able) + 1) for group in combinations(able, count)):
        sets = [chosen for count in range(channels) for chosen in combinations(relays, count)]
        program = highspy.Highs()
        program.silent()
        program.setOptionValue("presolve", "off")
        program.addVars(len(sets) + 1, [0.0] * (len(sets) + 1), [1.0] * (len(sets) + 1))
        columns = list(range(len(sets) + 1))
        program.addRow(1, 1, len(columns), columns, [0.0] + [1.0] * len(sets))
        for node in nodes:
            if node in relays:
                rates = [0.0 if node in chosen else topology.prp("s", node) for chosen in sets]
            else:
                rates = [max(topology.prp(sender, node) for sender in ("s", *chosen)) for chosen in sets]
            program.addRow(0, highspy.kHighsInf, len(columns), columns, [-1.0, *rates])
        program.changeColCost(0, -1.0)
        program.run()
        results.append((program.getSolution().col_value[0], program, sets))
    best = max(capacity for capacity, *_ in results)
    times = []
    for capacity, program, sets in results:
        if capacity > best - 1e-9:
            program.changeColBounds(0, capacity, capacity)
            program.changeColsCost(len(sets) + 1, list(range(len(sets) + 1)), [0, *map(len, sets)])
            program.run()
            times.append(program.getInfo().objective_function_value)
    return best, min(times)


def air_time(plan):
    return sum(chosen.share * len(chosen.relays) for chosen in plan.sets)


@pytest.mark.parametrize("name", PLANNERS)
@pytest.mark.parametrize("channels", [2, 3])
def test_the_papers_example(name, channels):
    plan = checked(paper_example(), channels, name)
    assert plan.capacity == pytest.approx(0.6022, abs=1e-4)
    shares = {chosen.relays: chosen.share for chosen in plan.sets}
    assert shares == pytest.approx({("r1",): 0.1397, ("r2",): 0.3309, (): 0.5294}, abs=5e-4)
    assert checked(paper_example(), 1, name).capacity == 0.4


@pytest.mark.parametrize(
    ("file", "channels", "greedy", "best"),
    [
        ("rayleigh-30.csv", 1, 0.302, 0.302),
        ("rayleigh-30.csv", 2, 0.4912, 0.5188),
        ("rayleigh-30.csv", 3, 0.5297, 0.5427),
        ("rayleigh-100.csv", 1, 0.302, 0.302),
        ("rayleigh-100.csv", 2, 0.4346, 0.4980),
        ("rayleigh-100.csv", 3, 0.5577, 0.6401),
        ("measured/grenoble-cell.csv", 2, 0.2385, 0.2386),
        ("measured/grenoble-cell.csv", 3, 0.3356, 0.3366),
        ("measured/leipzig-cell.csv", 2, 0.2640, 0.2641),
        ("measured/leipzig-cell.csv", 3, 0.4816, 0.4816),
    ],
)
def test_capacities_match_an_independent_implementation(shared, file, channels, greedy, best):
    topology = load_topology(shared(f"topologies/{file}"))
    assert checked(topology, channels, "greedy").capacity == pytest.approx(greedy, abs=2e-4)
    plan = checked(topology, channels)
    assert plan.capacity == pytest.approx(best, abs=1e-4)
    assert (plan.unreachable, plan.upper_bound) == ((), None)


@pytest.mark.parametrize("seed", range(40))
def test_both_exact_solvers_match_brute_force(seed, monkeypatch):
    count, channels = 4 + seed % 3, 2 + seed // 3 % 3
    topology = rough_network(seed, count) if seed % 4 else random_cell(count, seed, edge_prp=0.1)
    best, least_air_time = brute_force(topology, channels)
    assert checked(topology, channels, "greedy").capacity <= best + 1e-6
    for small in (True, False):
        monkeypatch.setattr(planner, "is_small", lambda *_, small=small: small)
        plan = checked(topology, channels)
        assert plan.capacity == pytest.approx(best, abs=2e-5)
        assert air_time(plan) == pytest.approx(least_air_time, abs=1e-4)
        assert set(plan.unreachable) == set(topology.receivers) - reachable(topology)
        assert plan.upper_bound is None


@pytest.mark.parametrize("seed", range(8))
def test_more_channels_never_give_less_and_greedy_never_wins(seed):
    topology = rough_network(seed, 14) if seed % 2 else random_cell(30, seed, edge_prp=0.05)
    capacities = [checked(topology, channels).capacity for channels in (2, 3, 4, 6)]
    assert all(more >= fewer - 2e-5 for fewer, more in combinations(capacities, 2))
    assert checked(topology, 3, "greedy").capacity <= capacities[1] + 2e-5


def test_a_search_cut_short_says_so_and_still_beats_greedy(monkeypatch):
    topology = random_cell(60, 3)
    best = checked(topology, 4)
    monkeypatch.setattr(optimal, "WORK", 1e6)
    plan = checked(topology, 4)
    assert plan.capacity < best.capacity <= plan.upper_bound
    assert plan.capacity >= checked(topology, 4, "greedy").capacity - 2e-5
    assert plan.capacity >= checked(topology, 3).capacity - 2e-5


@pytest.mark.parametrize("name", PLANNERS)
def test_with_no_time_at_all_everyone_is_still_served(name):
    topology = random_cell(60, 2, radius=1.9)
    assert checked(topology, 1).unreachable
    plan = checked(topology, 3, name, time_limit=0)
    assert not plan.unreachable
    best = checked(topology, 3).capacity
    assert plan.capacity < best
    assert name == "greedy" or plan.upper_bound >= best


def test_a_plan_repeats_whatever_the_order_of_the_links():
    topology = random_cell(40, 5)
    shuffled = replace(topology, links=dict(reversed(topology.links.items())))
    assert make_plan(topology, 3) == make_plan(shuffled, 3)


@pytest.mark.parametrize("name", PLANNERS)
def test_a_relay_halves_its_time_for_a_node_that_cannot_hear_the_source(name):
    topology = network({("s", "a"): 1.0, ("a", "b"): 1.0, ("b", "far"): 1.0})
    plan = checked(topology, MAX_CHANNELS, name)
    assert plan.capacities == pytest.approx({"a": 0.5, "b": 0.5, "far": 0.0}, abs=1e-4)
    assert plan.unreachable == ("far",)
    assert checked(replace(topology, no_relay=frozenset("a")), 2, name).unreachable == ("b", "far")


@pytest.mark.parametrize("name", PLANNERS)
def test_no_relay_is_used_when_none_can_help(name):
    plan = checked(network({("s", "a"): 0.9, ("s", "b"): 0.8, ("a", "b"): 0.7}), 3, name)
    assert (plan.relays, plan.capacity) == ((), 0.8)
    assert checked(Topology("s", ("a",), {}), 2, name).capacity == 0
    assert checked(Topology("s", (), {}), 2, name).capacities == {}


@pytest.mark.parametrize(
    "options", [{"channels": 0}, {"channels": MAX_CHANNELS + 1}, {"planner": "best"}, {"time_limit": -1}]
)
def test_bad_arguments(options):
    with pytest.raises(InputError):
        make_plan(paper_example(), **options)


def test_a_small_network_is_read_and_planned_without_numpy_or_highs():
    code = (
        "import sys\n"
        "from mwncast_node.planning import files, planner\n"
        "table = files.parse_topology(b'from,to,prp\\ns,a,0.9\\ns,b,0.2\\na,b,0.9', 'a.csv')\n"
        "print(planner.make_plan(table, 3, time_limit=1).relays, {'numpy', 'highspy'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout == "('a',) set()\n"
