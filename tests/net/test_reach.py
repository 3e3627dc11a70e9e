"""Traffic goes only where the flags and the stream addresses say."""

import time

import pytest

from mwncast_node.defaults import PORT
from tests.net.hosts import PATIENCE, has_copy

pytestmark = pytest.mark.slow


def test_ttl_0_stays_on_the_host(hosts, sample):
    file, overheard = sample(200_000), hosts.player("r", hosts.group, port=PORT)
    # With no member of the group on its host, Linux would put the frames on the wire.
    hosts.source(file, "--no-feedback", "--ttl", 0).wait()
    local = hosts.receiver("--ttl", 0, host="s")
    hosts.source(file, "--expect", 1, "--ttl", 0).wait()
    assert has_copy(local.wait(), file) and not overheard()


@pytest.mark.parametrize("ttl", ["?ttl=0", ""], ids=["url", "flag"])
def test_an_output_with_ttl_0_stays_on_the_host(hosts, ttl):
    overheard = hosts.player("x", hosts.stream_group)
    receiver = hosts.receiver(
        *(() if ttl else ("--ttl", 0)), host="s", out=hosts.url(hosts.stream_group, ttl)
    )
    with open(__file__, "rb") as stream:
        hosts.source("-", "--expect", 1, stdin=stream).wait()
    assert receiver.result()["bytes"] and not overheard()


@pytest.mark.parametrize("portable", [0, 1], ids=["offload", "portable"])
def test_a_node_hears_only_its_own_interface(hosts, sample, portable):
    hosts.second_link("r", "x")
    here, there = sample(100_000, "here"), sample(100_000, "there")
    first = hosts.receiver(name="first")
    second = hosts.receiver("--keep", name="second", interface="eth1", env={"MWNCAST_PORTABLE": portable})
    hosts.source(here, "--no-feedback").wait()
    assert has_copy(first.wait(), here) and not has_copy(second, here)
    hosts.source(there, "--expect", 1, host="x", interface="eth1").wait(timeout=PATIENCE)
    assert has_copy(second, there) and not has_copy(second, here)


def on_eth1(hosts, host, address, how):
    """A URL that puts the stream's group on a host's second interface."""
    if how == "route":
        hosts.lan[host].ip(f"route add {hosts.stream_group} dev eth1")
    return hosts.url(hosts.stream_group, f"?localaddr={address}" * (how == "localaddr"))


@pytest.mark.parametrize("how", ["route", "localaddr"])
def test_a_group_is_taken_from_a_second_interface_and_from_no_other(hosts, how):
    near, _ = hosts.second_link("s", "x")
    heard = hosts.player("r", device="lo")
    hosts.receiver(out=hosts.url(hosts.pick("127.0.0.1", "::1")))
    hosts.source(on_eth1(hosts, "s", near, how), "--expect", 1)
    hosts.player("s", hosts.stream_group)
    stray, send = hosts.camera("x", hosts.stream_group), hosts.camera("x", hosts.stream_group, "eth1")
    hosts.wait_for_flow(lambda data: stray(b"stray") and send(data), heard)
    assert b"stray" not in heard()


@pytest.mark.parametrize("how", ["route", "localaddr"])
def test_a_group_is_put_on_a_second_interface_even_if_it_is_the_input_on_the_first(hosts, how):
    near, _ = hosts.second_link("r", "x")
    hosts.receiver(out=on_eth1(hosts, "r", near, how))
    source = hosts.source(hosts.url(hosts.stream_group), "--expect", 1)
    heard = hosts.player("x", hosts.stream_group, "eth1")
    hosts.wait_for_flow(hosts.camera("x", hosts.stream_group), heard)
    assert len(set(heard())) == len(heard())
    source.signal().wait()


def test_a_stream_that_feeds_itself_is_refused(hosts):
    url, heard = hosts.url(hosts.stream_group), hosts.player("x", hosts.stream_group)
    hosts.receiver(out=url)
    source, send = hosts.source(url, "--expect", 1), hosts.camera("x", hosts.stream_group)
    source.wait_for("joined")
    time.sleep(0.5)
    for number in range(20):
        send(bytes([number]))
    assert "comes back to its own input" in source.wait(2, PATIENCE).log
    assert len(heard()) <= 40


def test_a_sender_before_the_group_is_asked_for_alone(hosts):
    heard = hosts.player("r", device="lo")
    hosts.receiver(out=hosts.url(hosts.pick("127.0.0.1", "::1")))
    url = hosts.url(hosts.stream_group).replace("//", f"//{hosts.bracketed(hosts.address('x'))}@")
    # One way, it joins no other group. Linux lists the filters only of an interface's newest IPv4 group.
    hosts.source(url, "--no-feedback")
    other, send = hosts.camera("r", hosts.stream_group), hosts.camera("x", hosts.stream_group)
    hosts.wait_for_flow(lambda data: other(b"other") and send(data), heard)
    assert b"other" not in heard()
    filters = hosts.lan["s"].run("cat", "/proc/net/mcfilter" + hosts.pick("", "6"))
    assert "eth0" in filters
