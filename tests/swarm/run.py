"""Runs a case on the real state machines, and records what the checks need."""

from dataclasses import dataclass
from functools import partial

from mwncast_node.planning.model import Topology
from mwncast_node.protocol.source.send_queue import FileQueue, LiveQueue, PipeQueue
from mwncast_node.protocol.wire.frames import Kind
from tests.scenario import MemoryReader, MemorySink, MemoryStore, Scenario, content
from tests.swarm import oracle
from tests.swarm.case import SOURCE
from tests.swarm.network import HEADERS, path_of

OVERRUN = 2
"""A run is cut short at this many times its allowance of frames."""
MAX_STEPS = 500_000
"""Timers and arrivals in one run. With the limit on frames, this bounds CPU time and memory."""
SLICE = 0.1


@dataclass
class Life:
    """One process on one host."""

    host: str
    machine: object
    started: float
    log_start: int
    """Where its events begin in the network's log."""
    outlet: MemorySink | None = None
    data: bytes | None = None
    """What a source was given."""
    ended: float | None = None
    crashed: bool = False
    idle: bool = False
    """It was waiting for a source when all else was over, and was stopped."""

    @property
    def result(self):
        return self.machine.result


class WatchedStore(MemoryStore):
    """Notes a wrong byte even if a right one is later written over it."""

    def __init__(self, offer, truth, stalled):
        super().__init__(offer)
        self.truth, self.wrong_at, self.stalled = truth, None, stalled

    @property
    def complete(self):
        return self.held.total == len(self.truth) and self.data == self.truth

    def poll(self):
        return super().poll() and not self.stalled()

    def write(self, offset, data):
        if not self.truth.startswith(data, offset):
            self.wrong_at = offset
        super().write(offset, data)


class StallingSink(MemorySink):
    def __init__(self, network, stalled):
        super().__init__(network)
        self.stalled = stalled

    @property
    def backlog(self):
        return 1 << 30 if self.stalled() else 0


class StallingReader(MemoryReader):
    def __init__(self, data, stalled):
        super().__init__(data)
        self.stalled = stalled

    def read(self, offset, length):
        return b"" if self.stalled() else super().read(offset, length)


class SwarmRun:
    def __init__(self, case):
        self.case = case
        links = self._topology(case.links) if case.radio or case.air else None
        self.scenario = Scenario(links, case.seed, key=case.key, air=case.air)
        self.network = self.scenario.network
        self.network.path = path_of(case, self.network)
        self.lives = []
        self.stores = {}
        """By host and content."""
        self.contents = []
        """What the sources were given, in turn. Files that are sent again are here once."""
        self.first_write = None
        self.history = []
        """At the end of each slice of time: the time, and the frames sent so far."""
        self.cut_short = None
        self.crash = None
        """An exception that came out of a state machine."""
        self._steps = 0
        self._gaps = list(case.gaps)
        self._last_start = 0.0

    @property
    def frames(self):
        """Everything sent, in full frames."""
        return sum(self.network.sent.values()) / (self.case.datagram + HEADERS)

    @property
    def seconds(self):
        """When the last role ended that had anything to do."""
        ends = (
            self.network.now if life.ended is None else life.ended for life in self.lives if not life.idle
        )
        return max(ends, default=0.0)

    def frames_between(self, start, end):
        counts = [frames for time, frames in self.history if start <= time <= end]
        return counts[-1] - counts[0] if counts else 0.0

    def lives_of(self, host):
        return [life for life in self.lives if life.host == host]

    def events(self, kind, host):
        return self.scenario.events(kind, host)

    def events_of(self, life):
        later = (each.log_start for each in self.lives_of(life.host) if each.log_start > life.log_start)
        log = self.network.log[life.log_start : next(later, None)]
        return [event for _, host, event in log if host == life.host]

    def play(self):
        case, network = self.case, self.network
        starts = [(case.late.get(host, 0.0), host) for host in (*case.nodes, SOURCE)]
        starts += [(crash.at + crash.down, crash.host) for crash in case.crashes if crash.down is not None]
        for time, host in starts:
            network.at(time, partial(self._start, host))
        for crash in case.crashes:
            network.at(crash.at, partial(self._kill, crash.host))
        try:
            self._last_start = max(time for time, _ in starts)
            self._run()
        except Exception as error:
            self.crash = error
        return self

    def _run(self):
        network, allowed = self.network, oracle.most_seconds(self.case)
        self._most_frames = OVERRUN * oracle.most_frames(self.case, allowed)
        # A slow run is told from one that hangs by outlasting every timeout.
        limit, time, busy_at = allowed + oracle.NO_PROGRESS + 2 * oracle.SILENCE, 0.0, 0.0
        while time < limit and not self.cut_short:
            if time > max(busy_at, self._last_start) + oracle.round_trip(self.case) + SLICE:
                break
            time += SLICE
            network.run(time, self._exhausted)
            self.history.append((time, self.frames))
            if [life for life in self.lives if not self._resting(life, time)]:
                busy_at = time
        if self.cut_short:
            return
        for life in self.lives:
            if life.ended is None and self._resting(life, time):
                life.idle = True
                life.machine.stop("stopped", network.now)
                network.turn(life.host)

    def _resting(self, life, time):
        """Whether it has ended, or is a node that waits for a source, as it may for ever."""
        if life.ended is None and life.result:
            life.ended = time
            self._run_again(life.host, time)
        if life.ended is not None:
            return True
        return life.host != SOURCE and not life.machine.progress().label

    def _run_again(self, host, time):
        """What the user's script does when a process has ended."""
        if host == SOURCE and self._gaps:
            self._last_start = max(self._last_start, launch := time + self._gaps.pop(0))
            self.network.at(launch, partial(self._start_source, again=False))
        elif host != SOURCE and len(self.lives_of(host)) < self.case.transfers:
            self._last_start = max(self._last_start, time)
            self.network.at(time, partial(self._start_node, host))

    def _stalled(self, host):
        stall = self.case.stall
        return bool(stall) and stall.host == host and 0 <= self.network.now - stall.start < stall.seconds

    def _exhausted(self):
        self._steps += 1
        if self._steps > MAX_STEPS:
            self.cut_short = "steps"
        elif self._steps % 16 == 0 and self.frames > self._most_frames:
            self.cut_short = "frames"
        return self.cut_short is not None

    def _kill(self, host):
        if host in self.network.endpoints:
            life = self.lives_of(host)[-1]
            life.crashed, life.ended = True, self.network.now
            self.network.remove(host)

    def _start(self, host):
        earlier = self.lives_of(host)
        if earlier and not earlier[-1].crashed:
            return
        if host == SOURCE:
            self._start_source(again=bool(earlier))
        else:
            self._start_node(host)

    def _start_node(self, host):
        case, log_start = self.case, len(self.network.log)
        outlet = None if case.kind == "files" else StallingSink(self.network, partial(self._stalled, host))
        machine = self.scenario.node(
            "clone" if case.clones else host,
            host in case.relays,
            label=host,
            store=False if outlet else partial(self._open, host),
            sink=outlet,
            keep=case.keep,
        )
        if case.narrow and case.narrow.node == host and case.narrow.known:
            machine.set_max_datagram(case.narrow.size)
        self.lives.append(Life(host, machine, self.network.now, log_start, outlet))

    def _open(self, host, offer):
        truth = next(data for data in self.contents if MemoryReader(data).offer.identity == offer.identity)
        if (host, truth) not in self.stores:
            self.stores[host, truth] = WatchedStore(offer, truth, partial(self._stalled, host))
        return self.stores[host, truth]

    def _start_source(self, again):
        """A source that is started `again` has the same files, but another stream."""
        case, log_start = self.case, len(self.network.log)
        if not (again and case.kind == "files"):
            self.contents.append(content(case.size, f"{case.seed} {len(self.contents)}"))
        data = self.contents[-1]
        if case.live:
            kind = Kind.DATAGRAMS if case.kind == "datagrams" else Kind.PIPE
            supply = LiveQueue(kind, case.options["max_delay"])
        elif case.kind == "files":
            supply = FileQueue(StallingReader(data, partial(self._stalled, SOURCE)))
        else:
            supply = PipeQueue()
        table = None if case.table is None else self._topology(case.table)
        machine = self.scenario.source(supply, datagram=case.datagram, topology=table, **case.options)
        life = Life(SOURCE, machine, self.network.now, log_start, data=data)
        self.lives.append(life)
        if case.kind != "files":
            self._write(life, supply, data, 0)

    def _write(self, life, supply, data, at):
        """A pipe is written from launch, and a live stream at its own pace once the source has started."""
        case, network = self.case, self.network
        if life.crashed or life.result:
            return
        pause = oracle.stream_seconds(case) / oracle.writes(case) if case.live else 0.001
        if case.live and not at and life.machine.progress().phase == "waiting":
            pause = SLICE
        elif at >= len(data):
            supply.close()
            network.turn(SOURCE)
            return
        elif supply.free >= case.piece:
            self.first_write = network.now if self.first_write is None else self.first_write
            supply.write(data[at : at + case.piece], network.now)
            network.turn(SOURCE)
            at += case.piece
        network.at(network.now + pause, partial(self._write, life, supply, data, at))

    def _topology(self, links):
        nodes = self.case.nodes
        links = {link: prp for link, prp in links.items() if prp}
        return Topology(SOURCE, nodes, links, frozenset(nodes) - frozenset(self.case.relays))
