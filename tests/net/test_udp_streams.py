"""udp:// inputs and outputs on loopback, and the addresses that name them."""

import asyncio
import os
import socket
from collections import Counter
from contextlib import AsyncExitStack

import pytest

from mwncast_node.errors import InputError
from mwncast_node.net.channels import Network
from mwncast_node.net.udp_streams import BURST, DatagramInput, DatagramSink
from mwncast_node.net.urls import is_stream
from tests.daemons import TIMEOUT, free_port
from tests.scenario import content

NETWORK = Network(None, "239.255.77.1", 7747)
GROUP = "239.255.78.9"


class Ends(AsyncExitStack):
    """Opens inputs, outputs and plain senders on one port, and closes them all."""

    def __init__(self):
        super().__init__()
        self.port, self.events, self.dropped = free_port(), [], Counter()

    def open(self, kind, url):
        end = kind(
            url.format(self.port), NETWORK, self.events.append, lambda *n: self.dropped.update(dict([n]))
        )
        self.push_async_callback(end.close)
        return end

    def input(self, url):
        return aiter(self.open(DatagramInput, url))

    def output(self, url):
        return self.open(DatagramSink, url)

    def camera(self, host="127.0.0.1", port=0):
        sock = self.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
        sock.bind((host, port))
        return sock


def run(main):
    async def with_ends():
        async with asyncio.timeout(TIMEOUT), Ends() as ends:
            await main(ends)

    asyncio.run(with_ends())


@pytest.mark.parametrize(
    ("into", "out"),
    [
        ("udp://127.0.0.1:{}?pkt_size=1316&fifo_size=9&overrun_nonfatal=1", "UDP://localhost:{}"),
        ("udp://@127.0.0.1:{}/", "udp://:{}?connect=1&buffer_size=200000"),
        ("udp://@239.255.78.9:{}", "udp://239.255.78.9:{}?ttl=0"),
        ("udp://239.255.78.9:{}?localaddr=127.0.0.1&reuse", "udp://@239.255.78.9:{}?localaddr=127.0.0.1"),
        ("udp://127.0.0.2@127.0.0.1:9?localport={}", "udp://127.0.0.1:{}?localaddr=127.0.0.2&dscp=46"),
    ],
)
def test_datagrams_keep_their_boundaries_with_urls_as_players_write_them(into, out):
    datagrams = [content(size) for size in (1, 1316, 1316, 65_507)]

    async def main(ends):
        heard, outlet = ends.input(into), ends.output(out)
        for data in datagrams:
            outlet.write(data)
        assert [await anext(heard) for _ in datagrams] == datagrams
        assert outlet.backlog == 0 and not ends.dropped

    run(main)


@pytest.mark.parametrize("host", ["127.0.0.1", GROUP])
@pytest.mark.parametrize(
    "form",
    [
        "udp://127.0.0.2@{host}:{{}}",
        "udp://:{port}@{host}:{{}}",
        "udp://{host}:{{}}?sources=127.0.0.9,127.0.0.2",
        "udp://{host}:{{}}?block=127.0.0.3",
    ],
)
def test_an_input_takes_only_the_senders_that_its_address_allows(host, form):
    async def main(ends):
        wanted, other = ends.camera("127.0.0.2"), ends.camera("127.0.0.3")
        heard = ends.input(form.format(host=host, port=wanted.getsockname()[1]))
        for sock in (wanted, other):
            # The bound address is then the one that is sent from.
            sock.setsockopt(
                socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(sock.getsockname()[0])
            )
        for sock, data in ((other, b"no"), (wanted, b"one"), (other, b"no"), (wanted, b"two")):
            sock.sendto(data, (host, ends.port))
        assert [await anext(heard), await anext(heard)] == [b"one", b"two"]

    run(main)


def test_an_output_cuts_datagrams_to_its_pkt_size():
    async def main(ends):
        heard = ends.input("udp://127.0.0.1:{}")
        ends.output("udp://127.0.0.1:{}?pkt_size=4").write(b"0123456789")
        assert [await anext(heard) for _ in range(3)] == [b"0123", b"4567", b"89"]

    run(main)


def test_a_burst_is_read_in_one_turn_and_a_flood_leaves_turns_for_others():
    async def main(ends):
        heard, camera = ends.input("udp://127.0.0.1:{}"), ends.camera()
        for number in range(BURST + 1):
            camera.sendto(bytes([number]), ("127.0.0.1", ends.port))
        assert await anext(heard) == b"\0"
        turn = asyncio.Event()
        asyncio.get_running_loop().call_soon(turn.set)
        got = [((await anext(heard))[0], turn.is_set()) for _ in range(BURST)]
        assert got == [(number, number == BURST) for number in range(1, BURST + 1)]

    run(main)


def test_every_datagram_that_overflows_the_input_is_counted():
    async def main(ends):
        heard, camera = ends.input("udp://127.0.0.1:{}?buffer_size=20000"), ends.camera()
        for _ in range(500):
            camera.sendto(bytes(1316), ("127.0.0.1", ends.port))
        taken = 0
        with pytest.raises(TimeoutError):
            while await asyncio.wait_for(anext(heard), 0.2):
                taken += 1
        assert 0 < taken < 500 and ends.dropped == {"input_overflow": 500 - taken}

    run(main)


@pytest.mark.parametrize("host", ["127.0.0.1", GROUP])
def test_an_input_refuses_its_own_stream_but_not_repeats_or_another_nodes_output(host):
    async def main(ends):
        heard, outlet = ends.input(f"udp://{host}:{{}}"), ends.output(f"udp://{host}:{{}}")
        for _ in range(2):
            ends.camera().sendto(b"picture", (host, ends.port))
            outlet.write(b"from upstream")
            assert {await anext(heard), await anext(heard)} == {b"picture", b"from upstream"}
        outlet.write(b"picture")
        with pytest.raises(InputError, match="comes back to its own input"):
            await anext(heard)

    run(main)


def test_a_player_that_is_not_running_is_no_error_and_a_failed_send_is_loss():
    async def main(ends):
        outlet = ends.output("udp://127.0.0.1:{}")
        for _ in range(3):
            outlet.write(b"to nobody")
        assert not ends.events and not ends.dropped
        heard = ends.input("udp://127.0.0.1:{}")
        for data in (bytes(65_508), bytes(65_508), b"next"):
            outlet.write(data)
        assert await anext(heard) == b"next" and outlet.backlog == 0
        [warning] = ends.events
        assert "too long" in warning.message and ends.dropped == {"output_failed": 2}

    run(main)


@pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="reads /proc")
@pytest.mark.parametrize("kind", [DatagramInput, DatagramSink])
@pytest.mark.parametrize("turns", range(4))
def test_an_end_that_is_closed_at_any_moment_frees_its_socket_and_task(kind, turns):
    async def main(ends):
        before = set(os.listdir("/proc/self/fd"))
        end = ends.open(kind, f"udp://{GROUP}:{{}}")
        for _ in range(turns):
            await asyncio.sleep(0)
        await end.close()
        assert set(os.listdir("/proc/self/fd")) <= before and len(asyncio.all_tasks()) == 1

    run(main)


BAD_URLS = [
    ("udp://127.0.0.1", "no port"),
    ("udp://127.0.0.1:65536", "out of range"),
    ("udp://127.0.0.1:5000/live", "not a host and a port"),
    ("udp://ff15::1:5000", "brackets"),
    ("udp://[ff15::1]:1234", "an IPv6 group"),
    ("udp://239.255.77.1:7747", "the nodes themselves"),
    ("udp://@239.255.77.2:7747", "the nodes themselves"),
    ("udp://239.255.78.9:5000?localaddr=203.0.113.254", "no interface matches"),
    ("udp://127.0.0.1:5000?ttl=256", "ttl must be from 0 to 255"),
    ("udp://127.0.0.1:5000?bitrate=1000000", "bitrate cannot be honoured"),
    ("udp://127.0.0.1:5000?local_adr=127.0.0.1", "local_adr cannot be honoured"),
]


@pytest.mark.parametrize(
    ("kind", "url", "cause"),
    [
        *((kind, *case) for kind in (DatagramInput, DatagramSink) for case in BAD_URLS),
        (DatagramInput, "udp://[::1]@239.255.78.9:5000", "not an IPv4 host"),
        (DatagramInput, "udp://239.255.78.8@239.255.78.9:5000", "not an IPv4 host"),
        (DatagramInput, "udp://127.0.0.1:5000?connect=1", "SENDER@"),
        (DatagramSink, "udp://127.0.0.1@239.255.78.9:5000", "only with an input"),
        (DatagramSink, "udp://127.255.255.255:5000", "broadcast=1"),
    ],
)
def test_bad_urls_are_refused(kind, url, cause):
    async def main(ends):
        with pytest.raises(InputError, match=cause):
            ends.open(kind, url)

    run(main)


def test_a_port_in_use_is_refused():
    async def main(ends):
        ends.camera(port=ends.port)
        with pytest.raises(InputError, match=r"cannot listen on .*in use"):
            ends.input("udp://127.0.0.1:{}")

    run(main)


@pytest.mark.parametrize(
    "place", ["rtp://127.0.0.1:5000", "SRT://h:1", "udp:127.0.0.1:5", "udp:/h:5", "pipe:1"]
)
def test_another_protocols_address_is_never_taken_for_a_path(place):
    assert not is_stream(f"./{place}")
    with pytest.raises(InputError, match="give udp://"):
        is_stream(place)


def test_no_folder_is_made_for_another_protocols_address(daemons, tmp_path):
    (empty := tmp_path / "empty").mkdir()
    node = daemons.receiver("r", "--timeout", 1, out="rtp://127.0.0.1:5000", ready=False, cwd=empty)
    assert "give udp://" in node.wait(2).log and not list(empty.iterdir())
