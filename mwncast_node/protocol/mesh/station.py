"""What the source and the nodes of a mesh do alike: send in turn, and keep their neighbours informed."""

from random import Random

from msgspec.structs import replace

from mwncast_node.protocol import params
from mwncast_node.protocol.dataplane.tx import Tx
from mwncast_node.protocol.mesh.archive import Archive, Read
from mwncast_node.protocol.mesh.clock import SlotClock
from mwncast_node.protocol.mesh.neighbours import MeshNeighbour, NeighbourTable
from mwncast_node.protocol.mesh.role import UNPLANNED, MeshRole
from mwncast_node.protocol.mesh.transmitter import WORD, Transmitter, serial_of
from mwncast_node.protocol.mesh.window import PacketRing, SendWindow
from mwncast_node.protocol.params import NEVER
from mwncast_node.protocol.timeouts import Timeouts, timeouts_for
from mwncast_node.protocol.wire.control import ControlFrameBuilder
from mwncast_node.protocol.wire.frames import (
    NOBODY,
    Announce,
    Beacon,
    Body,
    Bundle,
    Holding,
    MeshPart,
    Phase,
    Probing,
    Receipt,
    Request,
    Route,
    Subtree,
)
from mwncast_node.protocol.wire.limits import MAX_NUMBER, MAX_RECEIPTS
from mwncast_node.protocol.wire.mesh_schedule import MeshSchedule
from mwncast_node.protocol.wire.receipts import ReceiptBook
from mwncast_node.protocol.wire.symbols import SymbolBatch

FIRST_BEACONS = 4
"""Sent in quick succession, so that neighbours who are yet to hear of the mesh soon do."""
ONE_WAY_REPEATS = 12
"""The same for any news, where no neighbour says that it has heard."""
END_REPEATS = 3
"""The same for the end. A node that has left cannot be asked again, and its relay would wait in vain."""
RECEIPT_REPEATS = 3
GREETING_INTERVALS = 8
MOST_HEARD, MOST_CALLED, PARTS_AT_ONCE = 12, 8, 4
"""In one beacon, or after it."""
SOUNDINGS = 2
"""Trains that a node sends on joining a mesh whose links are unknown."""
SOUNDING_GAP_SLOTS = 24
"""The mean gap between them, for each neighbour."""
LULL_CYCLES = 1.2
"""With no symbol for so many cycles, the air is taken to be free."""
HEARD_BEFORE_TIMEOUT, WEAK_LINK = 5, 0.25
"""A weaker link than this gets no more routine beacons, and relies on calls."""
RETRY_SLOTS = 3
"""The least gap between a node's beacons, for each neighbour and four more."""
LATE_RETRIES, MAX_LATENESS = 8, 0.1
"""The same in multiples of how late its timers are, since more beacons would only make a busy host busier."""


class MeshStation:
    """`announce` is the latest, and its owner keeps it so by `follow`."""

    def __init__(
        self, builder: ControlFrameBuilder, tx: Tx, announce: Announce, random: Random, now: float
    ) -> None:
        self.node = builder.node
        self.announce = announce
        self.news = self.epoch = 0
        self.adopted_at = now
        """When the plan of this epoch came."""
        self.neighbours = NeighbourTable(builder.node)
        self.clock = SlotClock(announce.slot, announce.slot_rate, now)
        self.role = MeshRole(UNPLANNED, builder.node, builder.name)
        self.transmitter = Transmitter(builder, tx, self.clock)
        self.interfaces = tx.interfaces
        self.window: SendWindow | None = None
        """None at a node that does not relay."""
        self.archive: Archive | None = None
        """At a relay that keeps a copy of files."""
        self.beacon_at = self.symbol_at = -NEVER
        """When it last sent a beacon, and last heard a symbol."""
        self.review_at = now
        """When its owner should next see whether a beacon is due."""
        self._builder = builder
        self._tx = tx
        self._random = random
        self._started_at = self._greet_at = self._routine_at = self._free_at = now
        self._parts: list[bytes] = []
        self._lateness = 0.0
        """Seconds by which its reviews come late."""
        self._next_part = 0
        self._repeats = FIRST_BEACONS
        self._book = ReceiptBook()
        self._receipts: dict[int, tuple[Receipt, int]] = {}
        self._listed_at: dict[int, float] = {}
        self._answer_owed = self._receipt_owed = False
        self._soundings, self._sound_at = 0, NEVER

    # What it is told.

    def follow(self, announce: Announce, news: int, now: float) -> None:
        if announce.slot_rate != self.announce.slot_rate:
            self.clock.set_rate(announce.slot_rate, now)
        self.announce = announce
        if news != self.news:
            self.news = news
            repeats = END_REPEATS if announce.phase >= Phase.ENDED else 1
            self.repeat(repeats if announce.report_ms else ONE_WAY_REPEATS, now)

    def open_window(self, size: int, start: int) -> SendWindow:
        self.window, self.archive = SendWindow(PacketRing(size, start)), None
        self._retune()
        return self.window

    def lend(self, read: Read) -> None:
        """From now on it remembers where packets lie in the content, to make them again when asked."""
        if self.window and not self.archive:
            self.archive = Archive(self.window.ring.size, read)

    def on_decoded(self, number: int, packets: bytes) -> None:
        if self.window:
            self.window.ring.put(number, packets)
        if self.archive:
            self.archive.note(number, packets)

    def adopt(self, epoch: int, schedule: MeshSchedule, parts: list[bytes], now: float) -> None:
        self.epoch, self._parts, self.adopted_at = epoch, parts, now
        self.role = MeshRole(schedule, self.node, self._builder.name)
        self.interfaces.set_dependants(self._builder.transfer, self.role.children)
        self._retune()
        self.repeat(1 if self.announce.report_ms else ONE_WAY_REPEATS, now)

    def on_beacon(self, sender: MeshNeighbour, beacon: Beacon, fitting: bool, now: float) -> None:
        """Symbols that it shows to be missed count for its link only if their size is `fitting`."""
        # Symbols that may have gone only to another network are no losses of this link.
        elsewhere = beacon.selective and set(self.role.parents).isdisjoint(sender.keys)
        sender.on_serials(0, beacon.serial, self.listened(sender) if fitting and not elsewhere else 0.0)
        self._answer_owed |= self.node in beacon.called
        request, window = beacon.request, self.window
        if window:
            window.mark = max(window.mark, min(beacon.holding.mark, self.announce.head))
            self._on_request(window, sender.node, request, now)
        if self._answer_owed or self.node in (beacon.route.via, request.helper):
            self.wake(now)
        if window and self.role.frames:
            self._set_limit()

    def _on_request(self, window: SendWindow, asker: int, request: Request, now: float) -> None:
        first, end, sent, archive = request.first, request.end, self.transmitter, self.archive
        lacking, prp = request.lacking if request.helper == self.node else b"", request.percent / 100
        unseen = sent.serial - request.seen & WORD if now - sent.sent_at < self.retry else 0
        window.on_request(asker, first, end, lacking, prp, unseen)
        if archive:
            end = archive.load(first, end) if lacking and first < window.ring.oldest else first
            archive.window.on_request(asker, first, end, lacking, prp, unseen)

    def on_symbols(self, symbols: SymbolBatch, seed: int, whole: bool, now: float) -> MeshNeighbour:
        """`seed` is the last one's. They count for their link if the socket's buffer was `whole`."""
        self.symbol_at = now
        sender = self.neighbours.heard(symbols.sender, now)
        sender.latest = serial_of(symbols.sender, seed)
        sender.on_symbols(len(symbols), sender.latest, self.listened(sender) * whole)
        return sender

    def on_bundle(self, sender: MeshNeighbour, bundle: Bundle, now: float) -> bool:
        """Returns whether it is for this node."""
        if bundle.via == self.node:
            if sender.beacon:
                # The beacon that said so may have been lost.
                sender.beacon = replace(sender.beacon, route=replace(sender.beacon.route, via=self.node))
            self._book.note(sender.node, bundle.sequence, True)
            self._receipt_owed = True
            self.wake(now)
        return bundle.via == self.node

    def listened(self, sender: MeshNeighbour) -> float:
        """The share of this neighbour's symbols for which the node is tuned to it, or 0 if unknown."""
        role = self.role
        if not role.separate or not role.is_sender(sender.keys):
            return 1.0
        return role.listened.get(sender.node) or role.listened.get(sender.name, 0.0)

    # Who depends on it.

    def children(self) -> list[MeshNeighbour]:
        """Those that report through it."""
        return [n for n in self.neighbours if n.beacon and n.beacon.route.via == self.node and not n.silent]

    def dependants(self) -> list[MeshNeighbour]:
        """Those that have it for their helper."""
        return [
            n for n in self.neighbours if n.beacon and n.beacon.request.helper == self.node and not n.silent
        ]

    def subtree(self, own: Subtree) -> Subtree:
        all_of = [own, *(each.beacon.subtree for each in self.children() if each.beacon)]
        slowest = min(all_of, key=lambda each: (each.slowest == NOBODY, each.held))
        limiting = min(all_of, key=lambda each: (each.limiting == NOBODY, each.ceiling))
        news = min(each.news for each in all_of)
        return Subtree(news, slowest.held, slowest.slowest, limiting.ceiling, limiting.limiting)

    def lagging(self) -> list[MeshNeighbour]:
        """Those that depend on it, and have yet to show that they have its news."""
        window = self.window
        mark = window.mark if window and window.caught_up and window.ring.front >= window.mark else 0
        return [
            each
            for each in self.neighbours
            if (beacon := each.beacon)
            and not each.silent
            and (
                (beacon.route.via == self.node and (beacon.news < self.news or beacon.epoch < self.epoch))
                or (beacon.request.helper == self.node and each.front < mark and beacon.request.end < mark)
            )
        ]

    # When it speaks.

    @property
    def retry(self) -> float:
        """Seconds between beacons while there is something to say."""
        on_the_air = RETRY_SLOTS * (4 + len(self.neighbours)) / self.clock.rate
        return max(params.MIN_RETRY_INTERVAL, on_the_air, LATE_RETRIES * self._lateness)

    @property
    def cycle(self) -> float:
        """Seconds between a sender's turns."""
        return self.role.cycle / self.clock.rate

    def gating(self, now: float) -> float:
        """Seconds that a control frame may wait for its turn, which it does only while symbols are about."""
        free = now >= self._lull_at or self.role.separate or self.announce.phase >= Phase.ENDED
        return 0.0 if free else self.cycle

    @property
    def _lull_at(self) -> float:
        return max(self.symbol_at, self.transmitter.sent_at) + LULL_CYCLES * self.cycle

    @property
    def interval(self) -> float:
        """Seconds between beacons otherwise."""
        return self.announce.report_ms / 1000 or params.ONE_WAY_BEACON_INTERVAL

    @property
    def quiet_time(self) -> float:
        """Seconds in which any neighbour should be heard."""
        return params.REPORT_GRACE + params.REPORT_GRACE_INTERVALS * self.interval

    @property
    def timeouts(self) -> Timeouts:
        return timeouts_for(self.announce)

    @property
    def repeating(self) -> bool:
        return self._repeats > 0

    def repeat(self, times: int, now: float) -> None:
        self._repeats = max(self._repeats, times)
        self.wake(now)

    def wake(self, now: float) -> None:
        """Have the review come at the next chance to speak."""
        if self.review_at > max(now, self._free_at):
            self.review_at = min(self.review_at, self._next_chance(now))

    def rest(self, busy: bool, now: float) -> None:
        """The review is over. While the owner is `busy`, the next comes as soon as it may."""
        self._lateness += (min(MAX_LATENESS, now - self.review_at) - self._lateness) / 4
        self._free_at = max(self._free_at, now + self.retry / 2)
        idle = 0.0 if busy else min(params.MESH_REVIEW_INTERVAL, self._routine_at - now)
        self.review_at = self._next_chance(now + idle)

    def overdue(self, needed: list[MeshNeighbour], now: float) -> list[MeshNeighbour]:
        """Of these, and those that depend on it, the neighbours that should have been heard by now."""
        if not self.announce.report_ms:
            return []
        routine = self.quiet_time
        sending = min(routine, max(params.SENDER_SILENCE, 2 * self.cycle))
        flowing = self.announce.phase is Phase.SENDING
        watched = dict.fromkeys([*needed, *self.children(), *self.dependants()])
        return [
            each
            for each in watched
            if now - each.heard_at > (sending if flowing and self.role.is_sender(each.keys) else routine)
        ]

    def speak(
        self,
        urgent: bool,
        needed: list[MeshNeighbour],
        route: Route,
        holding: Holding,
        request: Request,
        subtree: Subtree,
        relay: bool,
        now: float,
    ) -> bool:
        """Send a beacon if there is cause, and say whether one went. It depends on those `needed`."""
        # Those that lag may only be waiting for their turn to answer.
        lagging = self.lagging() if self._repeats or now - self.beacon_at > self.gating(now) / 2 else []
        called = self.overdue(needed, now)
        # One that has news to fetch answers like one that is called, or else has gone.
        answer_time = self.retry + self.gating(now)
        called += [each for each in lagging if now - each.heard_at > answer_time and each not in called]
        owed = self._answer_owed or self._receipt_owed or self._repeats
        if not (urgent or owed or lagging or called or now >= self._routine_at):
            return False
        called = sorted(called, key=lambda each: each.calls)[:MOST_CALLED]
        for each in called:
            self.neighbours.call(each)
        for each in needed:
            each.unanswered += 1
        self.send(
            Beacon(
                self.news,
                self.epoch,
                max(0, min(MAX_NUMBER, round(self.clock.slot(now)))),
                round((now - self._started_at) * 1e6),
                self.transmitter.serial,
                route,
                holding,
                request,
                subtree,
                self._heard(now),
                tuple(each.node for each in called),
                # After the end nobody reports, and the room may be needed for the reason.
                self._take_receipts() if self.announce.phase < Phase.ENDED else (),
                self.announce if relay else None,
                self._tx.symbol_interfaces is not None,
            )
        )
        one_way = not self.announce.report_ms
        if relay and (one_way or any(each.beacon and each.beacon.epoch < self.epoch for each in lagging)):
            self._send_parts()
        self.beacon_at, self._repeats = now, max(0, self._repeats - 1)
        self._free_at = now + self.retry * self._random.uniform(0.7, 1.3)
        self._routine_at = now + self._routine_gap() * self._random.uniform(0.8, 1.2)
        self._answer_owed = self._receipt_owed = False
        self._set_limit()
        return True

    def send(self, body: Body) -> None:
        self._tx.queue([self._builder.build(body, 0, 0)])

    def greet_older_nodes(self, hops: int, now: float) -> None:
        """They drop beacons, and must hear a plain announcement to report and so be named."""
        if self.announce.report_ms and now >= self._greet_at:
            self._greet_at = now + GREETING_INTERVALS * self.interval
            self.send(replace(self.announce, hops=hops, volunteers=0, probing=Probing.NEVER))

    # Symbols and soundings.

    def sound(self, now: float, trains: int = SOUNDINGS) -> None:
        self._soundings = trains
        self._sound_at = now + self.retry + self._sounding_gap()

    def transmit(self, now: float) -> float:
        """Send what is due, and say when there is more."""
        window = self.window
        if window is None:
            return NEVER
        if now >= self._sound_at:
            self.transmitter.sound(window.ring.size)
            self._soundings -= 1
            self._sound_at = now + self._sounding_gap() if self._soundings else NEVER
            self.repeat(0 if self._soundings else 2, now)
        if window.ready:
            self.transmitter.send(window, self.role, now)
            if not window.ready and window.head == window.mark:
                self.wake(now)
        elif self.archive and self.archive.window.ready:
            self.transmitter.send(self.archive.window, self.role, now)
        unasked = self.announce.offer.max_delay_ms or (
            not self.announce.report_ms and window.head == window.mark
        )
        tail_at = self.transmitter.sent_at + params.TAIL_DELAY
        if unasked and window.caught_up and window.head > window.tail_from:
            if now < tail_at:
                self.transmitter.pause()
                return min(self._sound_at, tail_at)
            window.add_tail()
        if window.ready or (self.archive and self.archive.window.ready):
            return min(self._sound_at, self.transmitter.wait(self.role, now))
        self.transmitter.pause()
        return self._sound_at

    def _retune(self) -> None:
        if self.window:
            self.window.retune(
                self.role.frames, self.announce.window, bool(self.announce.report_ms), self._wanted_from()
            )

    def _wanted_from(self) -> int | None:
        """The first packet that any of the plan's children lacks, if it has heard them all."""
        children = [self.neighbours.find(key) for key in self.role.children]
        return min((each.front for each in children if each), default=None) if all(children) else None

    def _set_limit(self) -> None:
        if self.window and self.announce.report_ms:
            limits = (each.beacon.holding.limit for each in self.dependants() if each.beacon)
            self.window.limit = min(limits, default=MAX_NUMBER)
            # After a change of plan, its new children may be ahead of it.
            self.window.skip_to(self._wanted_from() or 0)

    def _next_chance(self, now: float) -> float:
        time = max(now, self._free_at)
        hurried = self._answer_owed or any(each.calls and not each.silent for each in self.neighbours)
        if hurried or not self.gating(time):
            return time
        turn = self.clock.time_of(self.role.next_quiet(self.clock.slot(time), self._random.random()))
        return max(time, min(turn, self._lull_at))

    def _routine_gap(self) -> float:
        """Those that report through it should hear several beacons in the time after which they give up."""
        worst = min((each.prp_back for each in self.children()), default=1.0)
        return min(self.interval, params.SILENCE_TIMEOUT / HEARD_BEFORE_TIMEOUT * max(WEAK_LINK, worst))

    def _sounding_gap(self) -> float:
        slots = SOUNDING_GAP_SLOTS * (1 + len(self.neighbours))
        return max(params.MIN_PROBE_INTERVAL, slots / self.clock.rate) * self._random.uniform(0.2, 1.8)

    def _heard(self, now: float) -> tuple[tuple[int, int], ...]:
        """Half are those that depend on it, and the rest take turns."""
        turn = sorted(self.neighbours, key=lambda each: self._listed_at.get(each.node, -NEVER))
        near = [n for n in turn if n.beacon and self.node in (n.beacon.route.via, n.beacon.request.helper)]
        chosen = list(dict.fromkeys(near[: MOST_HEARD // 2] + turn))[:MOST_HEARD]
        self._listed_at = {each.node: self._listed_at.get(each.node, -NEVER) for each in turn}
        self._listed_at.update((each.node, now) for each in chosen)
        return tuple((each.node, 0 if each.silent else max(1, round(100 * each.prp))) for each in chosen)

    def _take_receipts(self) -> tuple[Receipt, ...]:
        """Each goes several times, as a lost one costs a whole bundle."""
        fresh = self._book.take()
        self._receipts.update((receipt.node, (receipt, RECEIPT_REPEATS)) for receipt in fresh)
        self._repeats += len(fresh) == MAX_RECEIPTS
        chosen = sorted(self._receipts.values(), key=lambda each: -each[1])[:MAX_RECEIPTS]
        self._receipts = {receipt.node: (receipt, left - 1) for receipt, left in chosen if left > 1}
        return tuple(receipt for receipt, _ in chosen)

    def _send_parts(self) -> None:
        for _ in range(min(len(self._parts), PARTS_AT_ONCE)):
            self._next_part = at = (self._next_part + 1) % len(self._parts)
            self.send(MeshPart(0, 0, self.epoch, at, len(self._parts), self._parts[at]))
