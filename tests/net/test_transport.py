"""Both transports, on real loopback multicast."""

import asyncio
import socket
from collections import defaultdict
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from mwncast_node.net.channels import Network
from mwncast_node.net.transport.offload import OffloadTransport, has_offload
from mwncast_node.net.transport.portable import PortableTransport
from mwncast_node.protocol.wire.datagrams import join_datagrams, split_datagrams
from tests.daemons import TIMEOUT
from tests.scenario import content

needs_offload = pytest.mark.skipif(not has_offload(socket.AF_INET), reason="this system has no UDP offload")
TRANSPORTS = [PortableTransport, pytest.param(OffloadTransport, marks=needs_offload)]
SENTINEL = b"sentinel"
SO_RCVBUFFORCE = 33


class RecordingTransport:
    def __init__(self, kind, network):
        self.heard, self.overruns, self.events = defaultdict(list), 0, []
        self.transport = kind(network, self._deliver, self.events.append)

    def _deliver(self, channel, batches, arrival):
        self.heard[channel] += map(bytes, split_datagrams(batches))
        self.overruns += arrival.overrun

    def send(self, channel, datagrams):
        for batch in join_datagrams(datagrams):
            self.transport.send(channel, batch)


@asynccontextmanager
async def pair(daemons, sending, receiving, **options):
    network = Network(None, daemons.group, daemons.port, **options)
    ends = RecordingTransport(sending, network), RecordingTransport(receiving, network)
    try:
        async with asyncio.timeout(TIMEOUT):
            yield ends
    finally:
        for end in ends:
            await end.transport.close()


async def flush(sender, receiver, channel):
    """Returns what has arrived, once a datagram sent after all the others has."""
    while SENTINEL not in receiver.heard[channel]:
        sender.send(channel, [SENTINEL])
        await asyncio.sleep(0.02)
    return [datagram for datagram in receiver.heard.pop(channel) if datagram != SENTINEL]


def test_a_privileged_node_gets_its_buffer_past_the_systems_limit(daemons):
    asked = int(Path("/proc/sys/net/core/rmem_max").read_text()) + (1 << 20)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as probe:
        try:
            probe.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, asked)
        except PermissionError:
            pytest.skip("needs CAP_NET_ADMIN")
        expected = probe.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
    with Network(None, daemons.group, daemons.port, receive_buffer=asked).listener(0) as sock:
        assert sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) == expected


@pytest.mark.parametrize("sending", TRANSPORTS)
@pytest.mark.parametrize("receiving", TRANSPORTS)
def test_datagrams_keep_their_boundaries_and_their_order(daemons, sending, receiving):
    sizes = [1472] * 50 + [700] + [1] * 70 + [1472, 1471, 1472]
    datagrams = [content(size, seed) for seed, size in enumerate(sizes)]

    async def main():
        async with pair(daemons, sending, receiving) as (sender, receiver):
            receiver.transport.listen([0])
            sender.send(0, datagrams)
            assert await flush(sender, receiver, 0) == datagrams
            assert not (sender.events or receiver.events or receiver.overruns)

    asyncio.run(main())


@pytest.mark.parametrize("kind", TRANSPORTS)
def test_a_node_hears_only_the_channels_that_it_listens_to(daemons, kind):
    async def main():
        async with pair(daemons, kind, kind) as (sender, receiver):
            sender.transport.listen([0, 1, 2])
            for channels in ([0, 2], [1, 2]):
                receiver.transport.listen(channels)
                await flush(sender, receiver, 2)
                receiver.heard.clear()
                for channel in range(3):
                    sender.send(channel, [bytes([channel])])
                for channel in channels:
                    assert await flush(sender, receiver, channel) == [bytes([channel])]
                assert receiver.heard.keys() <= set(channels)

    asyncio.run(main())


@needs_offload
def test_a_full_socket_is_told_apart_from_loss(daemons):
    async def main():
        kind = OffloadTransport
        async with pair(daemons, kind, kind, receive_buffer=1 << 16) as (sender, receiver):
            receiver.transport.listen([0])
            sender.send(0, [bytes(1400)] * 1000)
            assert 0 < len(await flush(sender, receiver, 0)) < 1000
            assert receiver.overruns == 1

    asyncio.run(main())
