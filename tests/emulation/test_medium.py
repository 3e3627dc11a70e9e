from dataclasses import replace
from itertools import groupby

import pytest

from mwncast_node.emulation import phy
from mwncast_node.emulation.phy import Air
from mwncast_node.errors import InputError
from mwncast_node.planning.model import LinkChange
from tests.emulation.plain_traffic import by_link, over_model
from tests.scenario import PAPER, Scenario, content, star, table

FULL = phy.REFERENCE_PACKET


@pytest.mark.parametrize(("rate", "carried"), [(1, 0.935e6), (2, 1.79e6), (6, 5.52e6), (24, 18.8e6)])
def test_a_lone_sender_gets_the_rate_less_the_standards_overheads(rate, carried):
    arrived, _ = over_model(star(1.0), Air(rate), {"s": (1500, rate * 100)}, 2)
    assert len(arrived) * 12_000 / 2 == pytest.approx(carried, rel=0.01)
    assert phy.carried_rate(rate) == pytest.approx(carried, rel=0.005)


@pytest.mark.parametrize("fading", [False, True])
@pytest.mark.parametrize("rate", [1, 2, 6, 24, 54])
def test_full_frames_arrive_at_the_tables_prp(rate, fading):
    arrived, _ = over_model(star(0.1, 0.4, 0.85, 1.0), Air(rate, fading), {"s": (FULL, 50)}, 40)
    shares = [by_link(arrived)["s", f"n{at}"] / 2000 for at in (1, 2, 3, 4)]
    assert shares == pytest.approx([0.1, 0.4, 0.85, 1.0], abs=0.03)


def test_short_frames_flatter_a_link_only_without_fading():
    steady, faded = (
        len(over_model(star(0.4), Air(6, f), {"s": (68, 500)}, 4)[0]) / 2000 for f in (False, True)
    )
    assert steady > 0.9
    assert 0.42 < faded < 0.55


def test_senders_that_sense_each_other_share_the_air_and_hidden_ones_collide():
    links, offers = {("s", "a"): 1.0, ("s", "b"): 1.0}, {"a": (FULL, 1000), "b": (FULL, 1000)}
    near = by_link(over_model(table(links | {("a", "b"): 1.0}), Air(6), offers, 2)[0])
    hidden = by_link(over_model(table(links), Air(6), offers, 2)[0])
    assert near["a", "s"] == pytest.approx(near["b", "s"], rel=0.15)
    assert 880 < near["a", "s"] + near["b", "s"] < 950
    assert hidden["a", "s"] + hidden["b", "s"] == 0


def test_a_station_is_deaf_while_it_sends():
    one_way = replace(star(1.0), links={("s", "n1"): 1.0})
    alone = over_model(one_way, Air(6), {"s": (FULL, 1000)}, 1)[0]
    # n1 defers to s, but s cannot sense n1, and starts its next frame while n1 sends.
    both = over_model(one_way, Air(6), {"s": (FULL, 1000), "n1": (FULL, 1000)}, 1)[0]
    assert len(both) < 0.8 * len(alone)


@pytest.mark.parametrize(("rate", "offered", "wait"), [(1, 200, 0.5), (24, 4000, 500 * 0.615e-3)])
def test_the_queue_holds_half_a_second_or_500_frames(rate, offered, wait):
    arrived, drops = over_model(star(1.0), Air(rate), {"s": (FULL, offered)}, 2)
    time, last = arrived[-1]
    assert time - last.payload / offered == pytest.approx(wait, abs=0.02)
    assert drops["s"] > offered / 2
    numbers = [delivery.payload for _, delivery in arrived]
    assert numbers == sorted(numbers)


def test_links_keep_their_timed_events_delay_and_bursts():
    timed = star(1.0, 1.0, delay=0.3, deaths={"n2": 1.0}, changes=(LinkChange(2.0, "s", "n1", 0.0),))
    arrived, _ = over_model(timed, Air(6), {"s": (FULL, 100)}, 4)
    assert by_link(arrived) == {("s", "n1"): 200, ("s", "n2"): 100}
    assert arrived[0][0] == pytest.approx(0.3025, abs=0.001)

    got = {d.payload for _, d in over_model(star(0.7, burst=8), Air(6, True), {"s": (FULL, 400)}, 20)[0]}
    runs = [len(list(each)) for heard, each in groupby(range(8000), got.__contains__) if not heard]
    assert sum(runs) / len(runs) == pytest.approx(8, rel=0.2)


def test_the_seed_decides_everything():
    runs = [
        over_model(PAPER, Air(6, True), {"s": (FULL, 300), "r1": (200, 300)}, 1, seed) for seed in (1, 1, 2)
    ]
    assert runs[0] == runs[1] != runs[2]


def test_an_unknown_rate_is_refused():
    with pytest.raises(InputError, match="--phy is one of 1, 2, 6"):
        Air(7)


def test_a_transfer_in_virtual_time_pays_for_its_air():
    data, scenario = content(300_000), Scenario(PAPER, air=Air(6, fading=True))
    scenario.nodes(relays="all")
    scenario.source(data, expect=3)
    assert scenario.run().ok
    scenario.assert_exact(data)
    used, end = scenario.network.air_time, scenario.network.now
    assert used.seconds("s", "symbol") > len(data) * 8 / 6e6
    assert {("s", "announce"), ("r3", "report")} <= used.totals().keys()
    assert used.frames(end=0.5) + used.frames(start=0.5) == used.frames()
    assert used.control_share(0, end) == pytest.approx((used.seconds() - used.seconds(kind="symbol")) / end)
