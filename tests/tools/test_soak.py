"""The soak's verdict must be able to go against a node. The run itself is too long for this suite."""

import mmap
import os
import random
import sys

import pytest

from tools.soak import SoakNode, Usage, datagram, growth, usage


def series(memory=lambda at: 0, descriptors=lambda at: 0):
    noise = random.Random(5)
    return [
        Usage(40e6 + memory(at) + noise.randrange(2_000_000), 10 + descriptors(at), 1) for at in range(240)
    ]


def test_filling_buffers_and_spikes_are_flat():
    assert growth(series(lambda at: min(at, 50) * 400_000 + 30e6 * (at == 230), lambda at: at % 9 == 0)) == []


def test_slow_leaks_are_not():
    [memory] = growth(series(memory=lambda at: at * 15_000))
    [descriptors] = growth(series(descriptors=lambda at: at // 40))
    assert memory.startswith("memory grew") and descriptors.startswith("descriptors grew")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_usage_sees_what_a_process_takes():
    before = usage(os.getpid())
    size = 64 << 20
    # A mapping of its own, because the heap may have this much spare from earlier tests.
    with open(os.devnull), mmap.mmap(-1, size) as held:
        held[:: mmap.PAGESIZE] = b"x" * (size // mmap.PAGESIZE)
        after = usage(os.getpid())
    assert after.descriptors > before.descriptors and after.memory - before.memory > size / 2


def test_altered_repeated_and_late_datagrams_are_wrong():
    node = SoakNode("r1", None, None)
    for data in (datagram(0), datagram(2), datagram(2), datagram(1), datagram(3)[:-1], datagram(4)):
        node.take(data)
    assert (node.delivered, node.wrong) == (3, 3)
