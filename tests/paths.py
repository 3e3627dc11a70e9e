"""What a virtual network may do to datagrams, beyond the emulator's losses."""

from random import Random


def passing(test):
    """Lets a batch through whole if `test(sender, receiver, channel)`."""
    return lambda sender, receiver, channel, batch: [(0, batch)] if test(sender, receiver, channel) else []


def thinning(chance, seed=0):
    """Drops each datagram with `chance(sender, receiver, channel)`."""
    draw = Random(seed)

    def path(sender, receiver, channel, batch):
        odds = chance(sender, receiver, channel)
        return [(0, [datagram for datagram in batch if draw.random() >= odds])]

    return path


class Tap:
    """Records (sender, channel, datagram) for all that reaches one node."""

    def __init__(self, at):
        self.at = at
        self.heard = []

    def __call__(self, sender, receiver, channel, batch):
        if receiver == self.at:
            self.heard += [(sender, channel, datagram) for datagram in batch]
        return [(0, batch)]


class Bottleneck:
    """A drop-tail queue of `limit` bytes in front of a link of `rate` bits a second, then random loss."""

    def __init__(self, network, rate, limit, loss=0.0):
        self.network, self.rate, self.limit, self.loss = network, rate, limit, loss
        self.offered = self.dropped = self.carried = 0
        self.longest_wait = 0.0
        self._free_at = 0.0
        self._draw = Random(1)
        self._batch = self._flights = None

    def __call__(self, sender, receiver, channel, batch):
        if sender != "s":
            return [(0, batch)]
        if batch is not self._batch:
            self._batch, self._flights = batch, self._queue(batch)
        return [(wait, [datagram]) for wait, datagram in self._flights if self._draw.random() >= self.loss]

    def _queue(self, batch):
        now, flights = self.network.now, []
        for datagram in batch:
            self.offered += 1
            wait = max(0.0, self._free_at - now)
            if wait * self.rate / 8 > self.limit:
                self.dropped += 1
                continue
            self.carried += len(datagram) + 28
            self._free_at = now + wait + (len(datagram) + 28) * 8 / self.rate
            self.longest_wait = max(self.longest_wait, wait)
            flights.append((self._free_at - now, datagram))
        return flights
