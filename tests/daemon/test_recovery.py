"""Real processes killed outright in the middle of a transfer."""

import signal

import pytest

from mwncast_node.protocol.wire.packets import HEADER_SIZE
from tests.daemon.helpers import EMULATED, PAPER, has_exact_copy, start_paper_node, wait_for_share

SIZE = 5_000_000
LOW_RATE = ("--rate", "10M")
"""Leaves a busy host seconds in which to kill a node before the end."""


def restart_at_half_way(daemons, file, killed_role, *flags):
    """Returns what reached the receiver afterwards beyond what it lacked, as a share of what it held."""
    receiver = daemons.receiver("r1", "--log-json", ready=False)
    source = daemons.source(file, "--expect", 1, *flags)
    held = wait_for_share(receiver, 0.5)
    (receiver if killed_role == "receiver" else source).kill()
    assert not (receiver.out / file.name).exists()
    if killed_role == "receiver":
        receiver = daemons.receiver("r1")
    else:
        source = daemons.source(file, "--expect", 1, *flags)
    sent, received = source.result(), receiver.result()
    assert has_exact_copy(receiver, file) and list(sent["nodes"]) == ["r1"]

    held = max(held, received["resumed"])
    # A source goes on sending while its receiver is down, so only a restarted source's own count will do.
    heard = received["links"]["s"]["heard"] * (sent["packet_size"] - HEADER_SIZE)
    return ((heard if killed_role == "receiver" else sent["content_bytes"]) - (sent["bytes"] - held)) / held


@pytest.mark.parametrize("killed_role", ["receiver", "source"])
@pytest.mark.slow
def test_a_restart_at_half_way_fetches_only_the_rest(daemons, sample, killed_role):
    assert 0 <= restart_at_half_way(daemons, sample(SIZE), killed_role, *LOW_RATE) < 0.1


@pytest.mark.slow
def test_a_receiver_that_is_stopped_and_started_again_counts_as_one_node(daemons, sample):
    """As `systemctl restart` does. The second receiver keeps the transfer going meanwhile."""
    file = sample(SIZE)
    first, other = daemons.receiver("r1", "--log-json", ready=False), daemons.receiver("r2", ready=False)
    source = daemons.source(file, "--expect", 2, *LOW_RATE)
    wait_for_share(first, 0)
    # Held still, it stays incomplete however long the restart takes.
    other.signal(signal.SIGSTOP)
    first.signal().wait(code=1)
    again = daemons.receiver("r1").wait_for(" offers ")
    other.signal(signal.SIGCONT)
    assert sorted(source.result()["nodes"]) == ["r1", "r2"]
    assert again.result()["resumed"] > 0 and has_exact_copy(again, file)


@pytest.mark.slow
def test_a_killed_relay_is_planned_around_and_named(daemons, sample):
    file = sample(SIZE)
    r1, r2, r3 = (start_paper_node(daemons, name, ready=False) for name in ("r1", "r2", "r3"))
    source = daemons.source(file, "--topology", PAPER, *EMULATED, *LOW_RATE, "--log-json")
    wait_for_share(r2, 0.2)
    r2.kill()

    sent = source.result(code=1)
    assert "r2" in sent["error"] and source.events()[-1]["message"] == sent["error"]
    assert {name: node["ok"] for name, node in sent["nodes"].items()} == {"r1": True, "r2": False, "r3": True}
    relays = [plan["relays"] for plan in sent["plans"]]
    assert "r2" in relays[0] and ["r1"] in relays[1:]
    assert all(node.result()["ok"] and has_exact_copy(node, file) for node in (r1, r3))
    assert not (r2.out / file.name).exists()


@pytest.mark.slow
def test_a_receiver_whose_source_is_killed_says_so_and_shows_no_file(daemons, sample):
    file = sample(SIZE)
    receiver = daemons.receiver("r1", "--log-json", ready=False)
    source = daemons.source(file, "--expect", 1, *LOW_RATE)
    wait_for_share(receiver, 0)
    source.kill()
    assert receiver.result(code=1)["error"] == "the source s went silent"
    assert len(receiver.events("kept")) == 1
    assert not (receiver.out / file.name).exists()
