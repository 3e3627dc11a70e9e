"""Runs a case on the real state machines, and records what the checks need."""

from dataclasses import dataclass
from functools import partial

from mwncast_node.planning.model import Topology
from mwncast_node.protocol.source.send_queue import LiveQueue, PipeQueue
from mwncast_node.protocol.wire.frames import Kind
from tests.scenario import MemorySink, MemoryStore, Scenario, content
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
    outlet: MemorySink | None = None
    ended: float | None = None
    crashed: bool = False
    idle: bool = False
    """It was waiting for a source when all else was over, and was stopped."""

    @property
    def result(self):
        return self.machine.result


class WatchedStore(MemoryStore):
    """Notes a wrong byte even if a right one is later written over it."""

    def __init__(self, offer, truth):
        super().__init__(offer)
        self.truth, self.wrong_at = truth, None

    def write(self, offset, data):
        if not self.truth.startswith(data, offset):
            self.wrong_at = offset
        super().write(offset, data)


class SwarmRun:
    def __init__(self, case):
        self.case = case
        self.scenario = Scenario(self._topology(case.links) if case.radio else None, case.seed, key=case.key)
        self.network = self.scenario.network
        self.network.path = path_of(case, self.network)
        self.lives = []
        self.stores = {}
        self.contents = []
        """What each source in turn was given."""
        self.first_write = None
        self.cut_short = None
        self.crash = None
        """An exception that came out of a state machine."""
        self._steps = 0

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

    def lives_of(self, host):
        return [life for life in self.lives if life.host == host]

    def events(self, kind, host):
        return self.scenario.events(kind, host)

    def play(self):
        case, network = self.case, self.network
        starts = [(case.late.get(host, 0.0), host) for host in (*case.nodes, SOURCE)]
        starts += [(crash.at + crash.down, crash.host) for crash in case.crashes if crash.down is not None]
        for time, host in starts:
            network.at(time, partial(self._start, host))
        for crash in case.crashes:
            network.at(crash.at, partial(self._kill, crash.host))
        try:
            self._run(max(time for time, _ in starts))
        except Exception as error:
            self.crash = error
        return self

    def _run(self, last_start):
        network, allowed = self.network, oracle.most_seconds(self.case)
        self._most_frames = OVERRUN * oracle.most_frames(self.case, allowed)
        # A slow run is told from one that hangs by outlasting every timeout.
        limit, time, busy_at = allowed + oracle.NO_PROGRESS + 2 * oracle.SILENCE, 0.0, last_start
        while time < limit and time <= busy_at + oracle.round_trip(self.case) + SLICE and not self.cut_short:
            time += SLICE
            network.run(time, self._exhausted)
            if [life for life in self.lives if not self._resting(life, time)]:
                busy_at = max(busy_at, time)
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
        if life.ended is not None:
            return True
        return life.host != SOURCE and not life.machine.progress().label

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
            self._start_source()
            return
        stream = self.case.kind != "files"
        machine = self.scenario.node(host, host in self.case.relays, stream, store=partial(self._open, host))
        self.lives.append(Life(host, machine, self.network.now, self.scenario.outlets.get(host)))

    def _open(self, host, offer):
        if host not in self.stores:
            self.stores[host] = WatchedStore(offer, self.contents[0])
        return self.stores[host]

    def _start_source(self):
        """A restarted source has the same files, but another stream."""
        case = self.case
        data = content(case.size, f"{case.seed} {0 if case.kind == 'files' else len(self.contents)}")
        self.contents.append(data)
        if case.live:
            kind = Kind.DATAGRAMS if case.kind == "datagrams" else Kind.PIPE
            supply = LiveQueue(kind, case.options["max_delay"])
        else:
            supply = data if case.kind == "files" else PipeQueue()
        table = None if case.table is None else self._topology(case.table)
        machine = self.scenario.source(supply, datagram=case.datagram, topology=table, **case.options)
        life = Life(SOURCE, machine, self.network.now)
        self.lives.append(life)
        if supply is not data:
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
