"""The source measures the links, and follows them when they change."""

from fractions import Fraction
from random import Random

import pytest

from mwncast_node.planning.model import LinkChange
from mwncast_node.protocol.receiver.reassembly import FileReassembly
from tests.scenario import PAPER, PAPER_LINKS, Scenario, content, star, table

RELAYS = ("r1", "r2")


def speeds(result, start, stop):
    """Every speed that was in force between two times."""
    before = [plan["speed"] for plan in result.plans if plan["seconds"] <= start][-1:]
    return before + [plan["speed"] for plan in result.plans if start < plan["seconds"] < stop]


def test_with_no_table_the_papers_example_is_measured_and_relayed():
    scenario, data = Scenario(PAPER), content(30_000_000)
    scenario.nodes(RELAYS)
    source = scenario.source(data, expect=3, rate=100e6)
    result = scenario.run()
    scenario.assert_exact(data)
    assert result.throughput >= 0.53
    assert len(result.plans) < 20
    for link, prp in PAPER_LINKS.items():
        assert source.measured().prp(*link) == pytest.approx(prp, abs=0.05)


def test_speed_follows_loss_from_1_to_30_percent_and_back():
    steps = (LinkChange(3, "s", "n1", 0.7), LinkChange(7, "s", "n1", 0.99))
    scenario, data = Scenario(star(0.99, changes=steps)), content(6_000_000)
    scenario.nodes()
    scenario.source(data, expect=1, rate=5e6)
    result = scenario.run()
    scenario.assert_exact(data)
    assert result.seconds > 10
    assert min(speeds(result, 2, 3)) > 0.9
    assert all(0.55 < speed < 0.72 for speed in speeds(result, 5, 7))
    assert min(speeds(result, 9, 10)) > 0.9


@pytest.mark.parametrize("cell", [star(0.9, jitter=0.02), table(PAPER_LINKS, jitter=0.02)])
def test_frames_that_overtake_each_other_are_not_taken_for_lost(cell):
    scenario = Scenario(cell)
    scenario.nodes(RELAYS)
    scenario.source(content(3_000_000), topology=cell, rate=50e6)
    result = scenario.run()
    assert min(plan["capacity"] for plan in result.plans[:2]) > 0.9 * result.plans[0]["capacity"]
    assert result.throughput > 0.85 * result.plans[0]["capacity"]


@pytest.mark.parametrize("jitter", [0.002, 0.02])
def test_a_relay_puts_frames_in_order_before_it_mixes_them(jitter):
    cell = table(PAPER_LINKS | {("s", "r3"): 0.0}, jitter=jitter)
    scenario, data = Scenario(cell), content(2_000_000)
    scenario.nodes(RELAYS)
    scenario.source(data, topology=cell)
    result = scenario.run()
    scenario.assert_exact(data)
    assert result.throughput > 0.75 * result.plans[0]["capacity"]


def test_a_wrong_table_is_corrected():
    wrong = table(PAPER_LINKS | {("s", "r3"): 0.95, ("r1", "r3"): 0.1})
    scenario, data = Scenario(PAPER), content(6_000_000)
    scenario.nodes(RELAYS)
    scenario.source(data, topology=wrong, rate=30e6)
    result = scenario.run()
    scenario.assert_exact(data)
    assert set(result.relays) == set(RELAYS)
    assert result.throughput > 0.5


@pytest.mark.parametrize("fixed", [{"adapt": False}, {"speed": Fraction(3, 5)}])
def test_fixed_behaviour_keeps_the_first_plan(fixed):
    link = star(0.9, changes=(LinkChange(0.2, "s", "n1", 0.99),))
    scenario, data = Scenario(link), content(3_000_000)
    scenario.nodes()
    scenario.source(data, topology=link, rate=20e6, **fixed)
    assert len(scenario.run().plans) == 1
    scenario.assert_exact(data)


def test_a_fixed_speed_that_a_link_cannot_bear_is_given_up_on():
    scenario = Scenario(star(0.9, 0.3))
    scenario.nodes()
    scenario.source(
        content(2_000_000), expect=2, speed=Fraction(4, 5), window=32, coding="dense", rate=2e6, timeout=5
    )
    result = scenario.run(limit=300)
    assert result.nodes["n1"].ok
    assert result.error == "n2 made no progress for 5 s"
    assert scenario.result("n2").error == "the source left this node behind"


def test_a_relay_link_that_was_not_in_use_is_found_when_it_becomes_good():
    links = PAPER_LINKS | {("r1", "r3"): 0.05, ("r2", "r3"): 0.05}
    better = table(links, changes=(LinkChange(1, "r2", "r3", 0.95), LinkChange(1, "r3", "r2", 0.95)))
    scenario, data = Scenario(better), content(3_000_000)
    scenario.nodes(RELAYS)
    scenario.source(data, expect=3, rate=5e6)
    result = scenario.run()
    scenario.assert_exact(data)
    assert not result.plans[0]["relays"]
    assert next(plan for plan in result.plans if "r2" in plan["relays"])["seconds"] < 10


def test_statistics_show_each_link_and_each_node(monkeypatch):
    # Then every packet that is counted as lost must be sent again.
    monkeypatch.setattr(FileReassembly, "salvages", False)
    scenario = Scenario(PAPER)
    scenario.nodes(RELAYS)
    scenario.source(content(3_000_000), topology=PAPER, rate=50e6, window=4, speed=Fraction(11, 20))
    result = scenario.run()
    weak = scenario.result("r3")
    assert weak.links["r2"].prp == pytest.approx(0.8, abs=0.05)
    assert result.nodes["r1"].links["s"].prp == pytest.approx(0.7, abs=0.04)
    assert 0 < weak.lost <= result.repairs
    assert result.nodes["r3"].lost == pytest.approx(weak.lost, abs=10)


def test_a_crowd_is_served_at_close_to_its_loss():
    scenario, data = Scenario(star(*[0.9] * 10)), content(5_000_000)
    scenario.nodes()
    scenario.source(data, expect=10, rate=50e6)
    assert scenario.run().throughput > 0.83
    scenario.assert_exact(data)


@pytest.mark.parametrize("size", [1, 3000, 30_000])
@pytest.mark.parametrize("seed", range(6))
def test_a_node_that_the_table_wrongly_puts_in_range_soon_gets_a_short_file(size, seed):
    draw = Random(seed)
    links = {link: draw.uniform(0.6, 1) for link in [("s", "r1"), ("s", "r2"), ("r1", "far")]}
    stale = table(links | {("s", "far"): 1.0})
    scenario, data = Scenario(table(links), seed), content(size)
    scenario.nodes(RELAYS)
    scenario.source(data, topology=stale, rate=draw.choice([None, 2e6]))
    result = scenario.run()
    scenario.assert_exact(data)
    assert result.seconds < 3
