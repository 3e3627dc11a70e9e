"""What a case's network does to datagrams. Each directed link is a row of stages.

A stage takes the time at which a datagram reaches it and the datagram's bytes on the wire, and returns the
times at which copies leave it: none for a loss. Links that share something can share a stage.
"""

from random import Random

HEADERS = 28
BURST_SHARE = 0.1
"""The share of the time that a link with bursts is out."""
JITTER_STEPS = (0, 0, 0.4, 1)
"""Few, so that a batch arrives in a few parts: every arrival costs the receiver a turn."""


class DropTailQueue:
    def __init__(self, rate, depth):
        self.bytes_a_second, self.depth, self.free_at = rate / 8, depth, 0.0

    def __call__(self, time, size):
        start = max(time, self.free_at)
        if (start - time) * self.bytes_a_second > self.depth:
            return ()
        self.free_at = start + size / self.bytes_a_second
        return (self.free_at,)


class Policer:
    def __init__(self, rate, depth):
        self.bytes_a_second, self.depth, self.tokens, self.filled_at = rate / 8, depth, depth, 0.0

    def __call__(self, time, size):
        self.tokens = min(self.depth, self.tokens + (time - self.filled_at) * self.bytes_a_second)
        self.filled_at = time
        if self.tokens < size:
            return ()
        self.tokens -= size
        return (time,)


class Outages:
    def __init__(self, mean, draw):
        self.mean, self.draw, self.start, self.stop = mean, draw, 0.0, 0.0

    def __call__(self, time, size):
        while self.stop <= time:
            self.start = self.stop + self.draw.expovariate(BURST_SHARE / (1 - BURST_SHARE) / self.mean)
            self.stop = self.start + self.draw.expovariate(1 / self.mean)
        return () if time >= self.start else (time,)


def cut(partition):
    return lambda time, size: () if 0 <= time - partition.start < partition.seconds else (time,)


def stages(case, sender, receiver):
    draw, prp = Random(f"{case.seed} {sender} {receiver}"), case.prp(sender, receiver)
    if not prp:
        yield lambda time, size: ()
        return
    if case.narrow and case.narrow.node == receiver:
        yield lambda time, size: (time,) if size - HEADERS <= case.narrow.size else ()
    for each in case.bottlenecks:
        if each.sender == sender:
            yield {"queue": DropTailQueue, "policer": Policer}[each.kind](each.rate, each.depth)
    for partition in case.partitions:
        if (sender in partition.island) != (receiver in partition.island):
            yield cut(partition)
    if case.burst:
        yield Outages(case.burst, draw)
    # An emulated radio draws the links' losses itself.
    if prp < 1 and not (case.radio or case.air):
        yield lambda time, size: (time,) if draw.random() < prp else ()
    if case.duplication:
        yield lambda time, size: (time, time) if draw.random() < case.duplication else (time,)
    if case.delay or case.jitter:
        yield lambda time, size: (time + case.delay + draw.choice(JITTER_STEPS) * case.jitter,)


def path_of(case, network):
    links = {}

    def path(sender, receiver, channel, batch):
        if (sender, receiver) not in links:
            links[sender, receiver] = list(stages(case, sender, receiver))
        flights = {}
        for datagram in batch:
            times, size = [network.now], len(datagram) + HEADERS
            for stage in links[sender, receiver]:
                times = [after for time in times for after in stage(time, size)]
            for time in times:
                flights.setdefault(time - network.now, []).append(datagram)
        return flights.items()

    return path
