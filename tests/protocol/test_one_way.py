"""With no feedback, the code alone must get the file there."""

import pytest

from mwncast_node.protocol.wire.frames import REPORT_CHANNEL
from tests.paths import Bottleneck, Tap, passing
from tests.scenario import PAPER, Scenario, content, star


def test_a_hundred_runs_at_30_percent_loss_are_exact_and_silent():
    for seed in range(100):
        tap, data = Tap("s"), content(200_000, seed)
        scenario = Scenario(star(0.7), seed, tap)
        scenario.nodes()
        scenario.source(data, feedback=False, loss=0.3, rate=100e6)
        result = scenario.run()
        scenario.assert_exact(data)
        assert result.ok
        assert result.complete > 0.9999
        assert result.throughput > 0.4
        assert set(scenario.network.sent) == {0}
    assert "chance that every node gets a complete copy" in scenario.events("forecast")[0][1].message


@pytest.mark.parametrize("rate", [2e6, 16e6, 80e6])
def test_a_rate_a_little_under_the_links_fits_its_short_queue_from_the_first_frame(rate):
    scenario, data = Scenario(star(1.0)), content(1_000_000)
    scenario.network.path = link = Bottleneck(scenario.network, 1.1 * rate, 16_000)
    scenario.nodes()
    scenario.source(data, feedback=False, loss=0.0, rate=rate)
    scenario.run()
    scenario.assert_exact(data)
    assert link.carried > len(data) and not link.dropped


def test_relays_follow_a_table_without_a_single_report():
    scenario, data = Scenario(PAPER), content(2_000_000)
    scenario.nodes(("r1", "r2"))
    scenario.source(data, feedback=False, topology=PAPER, rate=50e6)
    assert scenario.run().throughput > 0.45
    scenario.assert_exact(data)
    assert REPORT_CHANNEL not in scenario.network.sent


def cut_off_for_a_while(passes):
    scenario, data = Scenario(star(0.95)), content(1_000_000)
    scenario.network.path = passing(lambda *_: not 0.4 < scenario.network.now < 0.7)
    scenario.nodes()
    scenario.source(data, feedback=False, passes=passes, rate=10e6)
    assert scenario.run().ok
    return scenario, data


def test_an_unlucky_node_says_what_it_lacks():
    scenario, _ = cut_off_for_a_while(passes=1)
    assert "kB of data missing" in scenario.result("n1").error


def test_a_second_pass_fills_the_gaps():
    scenario, data = cut_off_for_a_while(passes=2)
    scenario.assert_exact(data)


def test_a_loop_serves_a_late_node_until_it_is_stopped():
    scenario, data = Scenario(star(0.95)), content(300_000)
    source = scenario.source(data, feedback=False, loop=True, rate=10e6)
    scenario.network.at(2.1, scenario.nodes)
    scenario.network.at(3, lambda: source.stop("interrupted", 3))
    assert scenario.run().ok
    scenario.assert_exact(data)
