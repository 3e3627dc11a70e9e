"""Each check fails when what it guards is broken."""

from dataclasses import replace

import pytest

from mwncast_node.protocol.results import NodeStatus
from tests.scenario import MemorySink, MemoryStore
from tests.swarm import oracle
from tests.swarm import run as running
from tests.swarm.__main__ import complaint
from tests.swarm.case import Case, Crash, Partition
from tests.swarm.checks import violations
from tests.swarm.network import DropTailQueue, Policer
from tests.swarm.run import SwarmRun, WatchedStore

LINKS = {("s", "a"): 0.9, ("a", "s"): 0.9, ("s", "b"): 0.9, ("b", "s"): 0.9}
KINDS = ("files", "pipe", "live pipe", "datagrams")


def plain(kind="files", **changes):
    options = {"expect": 2, "wait": 1.0, "rate": 20e6} | ({} if kind in KINDS[:2] else {"max_delay": 0.5})
    return replace(Case(nodes=("a", "b"), links=LINKS, kind=kind, size=10_000, options=options), **changes)


def failed(run):
    """The checks that fail."""
    return {violation.check for violation in violations(run)}


def played_as(case, judged_as):
    run = SwarmRun(case).play()
    run.case = judged_as
    return run


@pytest.mark.parametrize("kind", KINDS)
def test_a_sound_run_passes(kind):
    assert not violations(SwarmRun(plain(kind)).play())


def test_a_store_that_is_given_a_wrong_byte(monkeypatch):
    write = WatchedStore.write
    monkeypatch.setattr(WatchedStore, "write", lambda store, at, data: write(store, at, data[::-1]))
    assert {"right_bytes", "node_verdicts", "no_false_success"} <= failed(SwarmRun(plain()).play())


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("damage", [lambda data: [data[::-1]], lambda data: [data, data]])
def test_a_stream_that_is_garbled_or_repeated(monkeypatch, kind, damage):
    write = MemorySink.write
    monkeypatch.setattr(MemorySink, "write", lambda sink, data: [write(sink, each) for each in damage(data)])
    assert "right_bytes" in failed(SwarmRun(plain(kind)).play())


def test_a_live_stream_that_is_lost_without_a_word(monkeypatch):
    monkeypatch.setattr(MemorySink, "write", lambda sink, data: None)
    assert failed(SwarmRun(plain("datagrams")).play()) == {"completes", "node_verdicts"}


def test_a_node_that_never_finishes_checking(monkeypatch):
    monkeypatch.setattr(MemoryStore, "poll", lambda store: False)
    monkeypatch.setattr(oracle, "NO_PROGRESS", 0)
    assert {"ends", "in_time"} <= failed(SwarmRun(plain()).play())


def test_an_exception_in_a_role(monkeypatch):
    monkeypatch.setattr(MemoryStore, "poll", lambda store: 1 / 0)
    assert failed(SwarmRun(plain()).play()) == {"no_exception"}


def test_a_node_that_is_owed_a_copy_and_gets_none():
    cut_off = plain(links=LINKS | {("s", "b"): 0})
    assert not failed(SwarmRun(cut_off).play())
    assert "completes" in failed(played_as(cut_off, plain()))


def test_a_source_that_claims_a_node_which_has_nothing():
    run = SwarmRun(plain(crashes=(Crash("b", 0.0, None),))).play()
    assert not failed(run)
    run.lives_of("s")[0].result.ok = True
    assert failed(run) == {"no_false_success"}


@pytest.mark.parametrize("nodes", [{}, {"a": NodeStatus(False, "failed", error="failed")}])
def test_a_source_that_fails_though_every_node_succeeded(nodes):
    run = SwarmRun(plain()).play()
    result = run.lives_of("s")[0].result
    result.ok, result.nodes = False, result.nodes | nodes
    assert failed(run) == {"no_false_failure"}


def test_a_run_that_is_slower_than_its_links():
    slow = plain(size=50_000, options=plain().options | {"rate": 60e3})
    assert failed(played_as(slow, plain(size=50_000))) == {"in_time"}


def test_a_source_that_sends_far_too_much_is_cut_short(monkeypatch):
    monkeypatch.setattr(oracle, "least_slots", lambda case: 1)
    run = SwarmRun(plain(size=5_000_000)).play()
    assert failed(run) == {"few_frames"}
    assert run.frames < 2000
    assert complaint(7, violations(run)).endswith("python -m tests.swarm --replay 7")


def test_a_run_that_spins_is_cut_short(monkeypatch):
    monkeypatch.setattr(running, "MAX_STEPS", 20)
    assert failed(SwarmRun(plain()).play()) == {"ends"}


def test_what_the_oracle_owes():
    links = {("s", "a"): 0.9, ("a", "s"): 0.9, ("a", "b"): 0.9, ("b", "a"): 0.9}
    relayed = plain(links=links, relays=("a",))
    assert oracle.owed(relayed, "b")
    assert oracle.capacity(relayed) == pytest.approx(0.45)
    assert oracle.owed(replace(relayed, partitions=(Partition(("b",), 0, 3),)), "b")
    for change in (
        {"relays": ()},
        {"links": links | {("b", "a"): 0}},
        {"crashes": (Crash("a", 0.1, None),)},
        {"partitions": (Partition(("b",), 0, 15),)},
    ):
        assert not oracle.owed(replace(relayed, **change), "b")


def test_a_queue_delays_and_a_policer_drops():
    queue, policer = DropTailQueue(8000, 2000), Policer(8000, 2000)
    assert [queue(0, 1000) for _ in range(4)] == [(1,), (2,), (3,), ()]
    assert [policer(time, 1000) for time in (0, 0, 0, 1)] == [(0,), (0,), (), (1,)]
