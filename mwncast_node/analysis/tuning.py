"""The choice of window, speed, coding and tail for a plan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from math import ceil, exp, expm1, floor, inf, log, log1p

from msgspec import Struct, structs

from mwncast_node.analysis.estimate import NodeEstimate
from mwncast_node.analysis.nodes import NodeModel, check_coding, describe, groups
from mwncast_node.coding.symbol import MAX_WINDOW
from mwncast_node.coding.window import Coding
from mwncast_node.errors import InputError
from mwncast_node.planning.model import Plan, Topology
from mwncast_node.planning.schedule import Order

MAX_DENOMINATOR = 1000
SLOWEST = Fraction(1, MAX_DENOMINATOR)

MAX_LOAD = 0.985
"""Measured PRPs are a little off, and a node that is overloaded decodes nothing."""
LONG_FILE_LOAD, LONG_FILE_PACKETS = 0.99, 4000
"""Higher, where the links are soon measured well and nobody waits for any one packet."""
ONE_WAY_LOAD = 0.95
"""Lower, because without feedback the source never learns that a link is worse than assumed."""
LIGHTEST_LOAD = 0.05
"""A target that needs less than this counts as out of reach."""

LATE_SHARE = 0.01
"""A delay is that of the 99th percentile."""
LIVE_DELAY = 48
LIVE_LIGHTEST_LOAD = 0.6
"""A live stream gives up no more speed than this for its delay, unless the user sets one."""
LIVE_LOSS = 1e-6
ONE_WAY_LOSS = 1e-9
"""For an endless stream without feedback."""
ONE_WAY_RISK = 1e-6
"""The chance, without feedback, that one pass leaves any node's copy incomplete."""
SAFETY_FACTOR = 2.0
"""A target is met by this factor, which covers the error of the closed forms."""

TAIL_RISK = 0.01
"""The chance that a tail leaves some node to ask for a repair."""
LIVE_TAIL_RISK = 1e-4
ONE_WAY_TAIL_RISK = 1e-9

ROW_COST = 0.08 / 8
"""A row's multiply-add against the fixed processor time of a packet, both in microseconds."""
PROCESSOR_WEIGHT = 0.02
"""The link is the limit more often than the processor: doubling processor time counts as 2% of goodput."""
REPAIR_ROUND = 50
"""Slots that pass before a loss at the end of a transfer is reported."""


class Needs(Struct, frozen=True):
    packets: int | None = None
    """The size of the transfer, or None for an endless stream."""
    max_payload: int = 1422
    """Bytes for the payload and, when the plan has relays, a coefficient for each packet in the window."""
    window: int | None = None
    speed: Fraction | None = None
    load: float | None = None
    """Ignored if `speed` is set."""
    coding: Coding | None = None
    max_window: int = 1024
    """Bounds the choice, not a `window` that is set."""
    coefficient_bytes_reserved: bool = False
    """Bytes for `max_window` coefficients are already reserved, so a wider window costs no payload."""
    order: Order = "even"
    target_loss: float | None = None
    """For the worst node, before repair."""
    max_delay: float | None = None
    """Slots within which the worst node decodes 99% of packets, in order."""
    live: bool = False
    feedback: bool = True
    passes: int = 1
    dispersion: float = 1.0
    """The variance of the number of losses in a long stretch, over that of independent losses."""

    def __post_init__(self) -> None:
        for name, value, above, most in (
            ("window", self.window, 0, MAX_WINDOW),
            ("largest window", self.max_window, 0, MAX_WINDOW),
            ("speed", self.speed, 0, 1),
            ("load", self.load, 0, inf),
            ("target loss", self.target_loss, 0, 1),
            ("maximum delay", self.max_delay, 0, inf),
            ("number of passes", self.passes, 0, inf),
            ("room in a frame", self.max_payload, 0, inf),
            ("number of packets", self.packets, -1, inf),
            ("dispersion", self.dispersion, -1, inf),
        ):
            if value is not None and not (above < value <= most and value < inf):
                lowest = "0 or more" if above else "above 0"
                highest = f" and at most {most}" if most < inf else " and finite"
                raise InputError(f"the {name} must be {lowest}{highest}, not {value}")
        if self.coding is not None:
            check_coding(self.coding)


@dataclass(frozen=True)
class Tuning:
    window: int
    speed: Fraction
    coding: Coding
    tail: int
    """Slots to keep sending, with the window at rest, after the last packet."""
    loss: float
    """Predicted for the worst node, before repair."""
    complete: float | None = None
    """The chance that every node gets a whole copy with no repair, over all passes. None if endless."""
    warning: str | None = None
    delay: float = inf
    """Predicted 99th percentile for the worst node, in slots."""
    _candidate: "_Candidate | None" = field(default=None, repr=False, compare=False)

    def tail_for(self, packets: int) -> int:
        """The tail when only `packets` packets have entered the window since it was last empty."""
        if packets <= 0:
            return 0
        if self._candidate is None or packets >= self.window:
            return self.tail
        return min(ceil(self._candidate.tail(packets, self.window)), self.tail)


class _Candidate:
    """One speed and coding under consideration, with the estimates for every node."""

    def __init__(self, nodes: Sequence[NodeModel], needs: Needs, speed: Fraction, coding: Coding) -> None:
        self.needs, self.speed, self.coding = needs, speed, coding
        dispersion = max(needs.dispersion, 1.0)
        self.estimates = [NodeEstimate(node, float(speed), coding, dispersion) for node in nodes]
        self.packets = None if needs.packets is None else max(needs.packets, 1)
        self.tail_risk = LIVE_TAIL_RISK if needs.live else TAIL_RISK
        if not needs.feedback:
            self.tail_risk = ONE_WAY_TAIL_RISK

    def loss(self, window: int) -> float:
        return max(node.loss(window, self.packets) for node in self.estimates)

    def gaps(self, window: int, passes: int = 1) -> float:
        """The mean number of runs of packets, over all nodes, that every pass loses."""
        total = 0.0
        for node in self.estimates:
            loss = node.loss(window, self.packets)
            if not loss:
                continue
            again = passes * (loss / node.own.missed) ** (passes - 1)
            total += node.node.weight * loss * (self.packets or 1) / node.run(window) * again
        return total

    def late(self, slots: float) -> float:
        return max(node.late(slots) for node in self.estimates)

    def tail(self, packets: float, window: int) -> float:
        # The risk is shared out by how far each node lags, so that strong nodes use little of it.
        slowest = min(node.own.theta for node in self.estimates)
        effective_nodes = (
            sum(n.node.weight * self.tail_risk ** min(n.own.theta / slowest - 1, 1) for n in self.estimates)
            if slowest > 0
            else sum(n.node.weight for n in self.estimates)
        )
        return max(node.tail(packets, window, self.tail_risk / effective_nodes) for node in self.estimates)

    def excess(self, window: int) -> float:
        """The predicted loss over what is allowed: 1 or less meets the target."""
        needs = self.needs
        if needs.target_loss is not None:
            return SAFETY_FACTOR * self.loss(window) / needs.target_loss
        if not needs.feedback and self.packets:
            return SAFETY_FACTOR * self.gaps(window) / ONE_WAY_RISK
        if not needs.feedback or needs.live:
            return SAFETY_FACTOR * self.loss(window) / (LIVE_LOSS if needs.feedback else ONE_WAY_LOSS)
        return 0.0


class _Search:
    """Finds the candidate and window that take the least time for a byte and meet the targets."""

    def __init__(self, nodes: Sequence[NodeModel], needs: Needs, plan: Plan) -> None:
        self.nodes, self.needs, self.capacity = nodes, needs, plan.capacity
        self.relayed = bool(plan.relays)
        self.window_costs_bytes = self.relayed and not needs.coefficient_bytes_reserved
        self.widest = min(
            needs.max_window, max(needs.max_payload // 2, 1) if self.window_costs_bytes else MAX_WINDOW
        )

    def best(self) -> tuple[_Candidate, int]:
        needs = self.needs
        # On a direct link dense coding gains nothing, and looking at it would double the time of a choice.
        codings: list[Coding] = ["systematic", "dense"] if self.relayed and not needs.live else ["systematic"]
        found = [self._best_for(coding) for coding in ([needs.coding] if needs.coding else codings)]
        return min(found, key=lambda result: result[0])[1:]

    def _best_for(self, coding: Coding) -> tuple[float, _Candidate, int]:
        tried: dict[Fraction, tuple[float, _Candidate, int]] = {}

        def attempt(speed: Fraction) -> tuple[float, _Candidate, int]:
            if speed not in tried:
                candidate = _Candidate(self.nodes, self.needs, speed, coding)
                cost, window = self._window(candidate)
                tried[speed] = cost, candidate, window
            return tried[speed]

        fixed = _fixed_speed(self.needs, self.capacity)
        if fixed is not None:
            cost, candidate, window = attempt(fixed)
            if fixed >= self.capacity:
                # No window is good under overload: take the one that suits the highest safe speed.
                window = attempt(_speed_under(self._fastest(coding)))[2]
            return cost, candidate, window
        fastest = self._fastest(coding)
        attempt(_speed_under(fastest))
        low, high = log(1 - fastest / self.capacity), log(1 - LIGHTEST_LOAD)
        if low < high:
            _golden_section(
                lambda slack: attempt(_speed_under(-self.capacity * expm1(slack)))[0], low, high, 0.12
            )
        return min(tried.values(), key=lambda result: result[0])

    def _fastest(self, coding: Coding) -> float:
        needs, capacity = self.needs, self.capacity
        load = LONG_FILE_LOAD if (needs.packets or 0) >= LONG_FILE_PACKETS else MAX_LOAD
        load = load if needs.feedback else ONE_WAY_LOAD
        # A link with almost no loss is also measured almost exactly, so it needs less margin.
        fastest = max(capacity * load, capacity - 0.005 - (1 - capacity) / 4 if needs.feedback else 0)
        delay = needs.max_delay or (LIVE_DELAY if needs.live else None)
        if delay is None:
            return fastest
        slow, fast = capacity * (LIGHTEST_LOAD if needs.max_delay else LIVE_LIGHTEST_LOAD), fastest
        for step in range(10):
            middle = (slow + fast) / 2 if step else fast
            if _Candidate(self.nodes, needs, _speed_under(middle), coding).late(delay) > LATE_SHARE:
                fast = middle
            else:
                slow = middle
        return slow

    def _window(self, candidate: _Candidate) -> tuple[float, int]:
        """The best window for a candidate, with the logarithm of the time that it takes for a byte."""
        needs = self.needs
        widest = needs.window or min(self.widest, candidate.packets or MAX_WINDOW)
        excess = candidate.excess(widest)
        if excess > 1:
            return 1000 + log(excess) + float(candidate.speed), widest
        narrowest = needs.window or _first_true(lambda window: candidate.excess(window) <= 1, 1, widest)
        tail = candidate.tail(candidate.packets, widest) if candidate.packets else 0.0
        costs: dict[int, float] = {}

        def cost(window: int) -> float:
            if window not in costs:
                costs[window] = self._cost(candidate, window, tail)
            return costs[window]

        cost(narrowest), cost(widest)
        _golden_section(lambda size: cost(round(exp(size))), log(narrowest), log(widest), 0.08)
        return min((value, window) for window, value in costs.items())

    def _cost(self, candidate: _Candidate, window: int, tail: float) -> float:
        needs, speed, packets = self.needs, candidate.estimates[0].speed, candidate.packets
        cost = -log(speed)
        if needs.feedback:
            # What any node loses is sent again to all, and may be lost again.
            repairs = -sum(
                n.node.weight * log1p(-min(n.loss(window, packets), 0.999)) for n in candidate.estimates
            )
            cost += repairs
            if packets:
                tail += (tail + REPAIR_ROUND) * min(repairs * 10, 1.0)
        if packets:
            cost += log1p(tail * speed / (packets * needs.passes))
        if self.window_costs_bytes:
            cost -= log(max(1 - window / needs.max_payload, 1e-3))
        coded = 1.0 if candidate.coding == "dense" or self.relayed else 1 - speed
        return cost + PROCESSOR_WEIGHT * ROW_COST * window * coded / speed


def choose(topology: Topology, plan: Plan, needs: Needs) -> Tuning:
    """The best goodput that meets the needs at every node that the plan reaches."""
    if plan.capacity <= 0:
        window = needs.window or min(16, needs.max_window)
        speed = _fixed_speed(structs.replace(needs, load=None), 0) or Fraction(1, 2)
        complete = None if needs.packets is None else 0.0
        warning = "no receiver can be reached"
        return Tuning(window, speed, needs.coding or "systematic", window, 1.0, complete, warning)

    strict = not needs.feedback or needs.target_loss is not None or needs.max_delay is not None
    nodes = describe(topology, plan, needs.order, budget=50_000 if strict else 200)
    candidate, window = _Search(_weakest(nodes, plan.capacity * 0.96, 2), needs, plan).best()
    if strict:
        # Which nodes are the weakest depends a little on the speed.
        candidate, window = _Search(_weakest(nodes, float(candidate.speed), 12), needs, plan).best()
    return _report(candidate, window, plan.capacity)


def _report(candidate: _Candidate, window: int, capacity: float) -> Tuning:
    needs, speed = candidate.needs, candidate.speed
    loss, delay = candidate.loss(window), inf
    if speed < capacity:
        delay = _first_true(lambda slots: candidate.late(slots) <= LATE_SHARE, 0, 1 << 24)
    complete = None
    if candidate.packets:
        complete = exp(-candidate.gaps(window, needs.passes)) * (1 - candidate.tail_risk**needs.passes)

    warnings = []
    if speed > capacity or speed == capacity < 1:
        warnings.append(f"a speed of {float(speed):.3g} is not below the capacity of {capacity:.3g}")
    if needs.target_loss is not None and loss > needs.target_loss:
        warnings.append(f"a loss of {needs.target_loss:.2g} cannot be met: expect {loss:.2g}")
    if needs.max_delay is not None and needs.max_delay < delay < inf:
        warnings.append(f"a delay of {needs.max_delay:.0f} slots cannot be met: expect {delay:.0f}")
    if not needs.feedback and needs.target_loss is None and complete is not None and complete < 0.999:
        warnings.append(f"the chance that every copy is complete is only {complete:.1%}")
    tail = ceil(candidate.tail(candidate.packets or 1e12, window))
    return Tuning(
        window, speed, candidate.coding, tail, loss, complete, "; ".join(warnings) or None, delay, candidate
    )


def _weakest(nodes: Sequence[NodeModel], speed: float, singles: int) -> list[NodeModel]:
    """A few nodes to stand for all: each of the weakest, then groups, each as weak as its weakest."""
    alike: dict[NodeModel, int] = {}
    for node in nodes:
        alike[node._replace(weight=1)] = alike.get(node._replace(weight=1), 0) + node.weight
    window = ceil(8 / max(min(NodeEstimate(node, speed, "dense").own.theta for node in alike), 0.01))
    ranked = sorted(alike, key=lambda node: -NodeEstimate(node, speed, "dense").loss(window))
    return [
        ranked[at]._replace(weight=sum(alike[node] for node in ranked[at : at + size]))
        for at, size in groups(len(ranked), singles)
    ]


def _fixed_speed(needs: Needs, capacity: float) -> Fraction | None:
    speed = needs.speed if needs.speed is not None or needs.load is None else min(needs.load * capacity, 1)
    return None if speed is None else max(Fraction(speed).limit_denominator(MAX_DENOMINATOR), SLOWEST)


def _speed_under(limit: float) -> Fraction:
    """A fraction just under `limit`, whose denominator fits a frame, or else the slowest."""
    numerator = max(floor(limit * MAX_DENOMINATOR + 1e-9), 1)
    return Fraction(numerator, min(ceil(numerator / max(limit, 1e-9) - 1e-6), MAX_DENOMINATOR))


def _first_true(holds: Callable[[int], bool], low: int, high: int) -> int:
    """The first integer from which on `holds` is true, or `high`."""
    if holds(low):
        return low
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _golden_section(cost: Callable[[float], float], low: float, high: float, within: float) -> None:
    """Golden-section search for the minimum. It returns nothing: `cost` records its own results."""
    ratio = 0.381966
    left, right = low + ratio * (high - low), high - ratio * (high - low)
    at_left, at_right = cost(left), cost(right)
    while high - low > 2 * within:
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            left = low + ratio * (high - low)
            at_left = cost(left)
        else:
            low, left, at_left = left, right, at_right
            right = high - ratio * (high - low)
            at_right = cost(right)
