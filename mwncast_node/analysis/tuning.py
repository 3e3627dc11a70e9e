"""The choice of window, speed, coding and tail for a plan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from math import ceil, exp, expm1, floor, inf, log, log1p

from mwncast_node.analysis.estimate import Estimate
from mwncast_node.analysis.nodes import Node, check_coding, describe, groups
from mwncast_node.coding.symbol import MAX_WINDOW
from mwncast_node.coding.window import Coding
from mwncast_node.errors import InputError
from mwncast_node.planning.model import Plan, Topology
from mwncast_node.planning.schedule import Order

MAX_DENOMINATOR = 1000
SLOWEST = Fraction(1, MAX_DENOMINATOR)

MAX_LOAD = 0.985
"""Measured PRPs are a little off, and a node that is overloaded decodes nothing."""
ONE_WAY_LOAD = 0.95
"""Without feedback nobody can say that the link is worse than was thought."""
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
SAFETY = 2.0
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


@dataclass(frozen=True)
class Needs:
    packets: int | None = None
    """The size of the transfer, or None for an endless stream."""
    frame_room: int = 1422
    """Bytes for the payload and, when the plan has relays, a coefficient for each packet in the window."""
    window: int | None = None
    speed: Fraction | None = None
    load: float | None = None
    """Ignored if `speed` is set."""
    coding: Coding | None = None
    max_window: int = 1024
    """Bounds the choice, not a `window` that is set."""
    room_fixed: bool = False
    """Room for `max_window` coefficients is already set aside, so a window costs no bytes."""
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
            ("room in a frame", self.frame_room, 0, inf),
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
    _trial: "_Trial | None" = field(default=None, repr=False, compare=False)

    def tail_for(self, packets: int) -> int:
        """The tail when only `packets` packets have entered the window since it was last empty."""
        if packets <= 0:
            return 0
        if self._trial is None or packets >= self.window:
            return self.tail
        return min(ceil(self._trial.tail(packets, self.window)), self.tail)


class _Trial:
    """Every node's outlook at one speed and coding."""

    def __init__(self, nodes: Sequence[Node], needs: Needs, speed: Fraction, coding: Coding) -> None:
        self.needs, self.speed, self.coding = needs, speed, coding
        dispersion = max(needs.dispersion, 1.0)
        self.estimates = [Estimate(node, float(speed), coding, dispersion) for node in nodes]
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
            again = passes * (loss / node.own.missed) ** (passes - 1)
            total += node.node.weight * loss * (self.packets or 1) / node.run(window) * again
        return total

    def late(self, slots: float) -> float:
        return max(node.late(slots) for node in self.estimates)

    def tail(self, packets: float, window: int) -> float:
        # The risk is shared out by how far each node lags, so that strong nodes use little of it.
        slowest = min(node.own.theta for node in self.estimates)
        crowd = (
            sum(n.node.weight * self.tail_risk ** min(n.own.theta / slowest - 1, 1) for n in self.estimates)
            if slowest > 0
            else sum(n.node.weight for n in self.estimates)
        )
        return max(node.tail(packets, window, self.tail_risk / crowd) for node in self.estimates)

    def excess(self, window: int) -> float:
        """The predicted loss over what is allowed: 1 or less meets the target."""
        needs = self.needs
        if needs.target_loss is not None:
            return SAFETY * self.loss(window) / needs.target_loss
        if not needs.feedback and self.packets:
            return SAFETY * self.gaps(window) / ONE_WAY_RISK
        if not needs.feedback or needs.live:
            return SAFETY * self.loss(window) / (LIVE_LOSS if needs.feedback else ONE_WAY_LOSS)
        return 0.0


class _Search:
    """Finds the trial and window that take the least time for a byte and meet the targets."""

    def __init__(self, nodes: Sequence[Node], needs: Needs, plan: Plan) -> None:
        self.nodes, self.needs, self.capacity = nodes, needs, plan.capacity
        self.relayed = bool(plan.relays)
        self.spelled_out = self.relayed and not needs.room_fixed
        self.widest = min(needs.max_window, max(needs.frame_room // 2, 1) if self.spelled_out else MAX_WINDOW)

    def best(self) -> tuple[_Trial, int]:
        needs = self.needs
        codings: list[Coding] = ["systematic"] if needs.live else ["systematic", "dense"]
        found = [self._best_for(coding) for coding in ([needs.coding] if needs.coding else codings)]
        return min(found, key=lambda result: result[0])[1:]

    def _best_for(self, coding: Coding) -> tuple[float, _Trial, int]:
        tried: dict[Fraction, tuple[float, _Trial, int]] = {}

        def attempt(speed: Fraction) -> tuple[float, _Trial, int]:
            if speed not in tried:
                trial = _Trial(self.nodes, self.needs, speed, coding)
                cost, window = self._window(trial)
                tried[speed] = cost, trial, window
            return tried[speed]

        fixed = _fixed_speed(self.needs, self.capacity)
        if fixed is not None:
            cost, trial, window = attempt(fixed)
            if fixed >= self.capacity:
                # No window is good under overload: take the one that suits the highest safe speed.
                window = attempt(_speed_under(self._fastest(coding)))[2]
            return cost, trial, window
        fastest = self._fastest(coding)
        attempt(_speed_under(fastest))
        low, high = log(1 - fastest / self.capacity), log(1 - LIGHTEST_LOAD)
        if low < high:
            _least(lambda slack: attempt(_speed_under(-self.capacity * expm1(slack)))[0], low, high, 0.12)
        return min(tried.values(), key=lambda result: result[0])

    def _fastest(self, coding: Coding) -> float:
        needs, capacity = self.needs, self.capacity
        load = MAX_LOAD if needs.feedback else ONE_WAY_LOAD
        # A link that loses next to nothing is also measured next to exactly.
        fastest = max(capacity * load, capacity - 0.005 - (1 - capacity) / 4 if needs.feedback else 0)
        delay = needs.max_delay or (LIVE_DELAY if needs.live else None)
        if delay is None:
            return fastest
        slow, fast = capacity * (LIGHTEST_LOAD if needs.max_delay else LIVE_LIGHTEST_LOAD), fastest
        for step in range(10):
            middle = (slow + fast) / 2 if step else fast
            if _Trial(self.nodes, needs, _speed_under(middle), coding).late(delay) > LATE_SHARE:
                fast = middle
            else:
                slow = middle
        return slow

    def _window(self, trial: _Trial) -> tuple[float, int]:
        """The best window for a trial, with the logarithm of the time that it takes for a byte."""
        needs = self.needs
        widest = needs.window or min(self.widest, trial.packets or MAX_WINDOW)
        excess = trial.excess(widest)
        if excess > 1:
            return 1000 + log(excess) + float(trial.speed), widest
        narrowest = needs.window or _first(lambda window: trial.excess(window) <= 1, 1, widest)
        tail = trial.tail(trial.packets, widest) if trial.packets else 0.0
        costs: dict[int, float] = {}

        def cost(window: int) -> float:
            if window not in costs:
                costs[window] = self._cost(trial, window, tail)
            return costs[window]

        cost(narrowest), cost(widest)
        _least(lambda size: cost(round(exp(size))), log(narrowest), log(widest), 0.08)
        return min((value, window) for window, value in costs.items())

    def _cost(self, trial: _Trial, window: int, tail: float) -> float:
        needs, speed, packets = self.needs, trial.estimates[0].speed, trial.packets
        cost = -log(speed)
        if needs.feedback:
            # What any node loses is sent again to all, and may be lost again.
            repairs = -sum(
                n.node.weight * log1p(-min(n.loss(window, packets), 0.999)) for n in trial.estimates
            )
            cost += repairs
            if packets:
                tail += (tail + REPAIR_ROUND) * min(repairs * 10, 1.0)
        if packets:
            cost += log1p(tail * speed / (packets * needs.passes))
        if self.spelled_out:
            cost -= log(max(1 - window / needs.frame_room, 1e-3))
        coded = 1.0 if trial.coding == "dense" or self.relayed else 1 - speed
        return cost + PROCESSOR_WEIGHT * ROW_COST * window * coded / speed


def choose(topology: Topology, plan: Plan, needs: Needs) -> Tuning:
    """The best goodput that meets the needs at every node that the plan reaches."""
    if plan.capacity <= 0:
        window = needs.window or min(16, needs.max_window)
        speed = _fixed_speed(replace(needs, load=None), 0) or Fraction(1, 2)
        complete = None if needs.packets is None else 0.0
        warning = "no receiver can be reached"
        return Tuning(window, speed, needs.coding or "systematic", window, 1.0, complete, warning)

    strict = not needs.feedback or needs.target_loss is not None or needs.max_delay is not None
    nodes = describe(topology, plan, needs.order, budget=50_000 if strict else 200)
    trial, window = _Search(_weakest(nodes, plan.capacity * 0.96, 2), needs, plan).best()
    if strict:
        # Which nodes are the weakest depends a little on the speed.
        trial, window = _Search(_weakest(nodes, float(trial.speed), 12), needs, plan).best()
    return _report(trial, window, plan.capacity)


def _report(trial: _Trial, window: int, capacity: float) -> Tuning:
    needs, speed = trial.needs, trial.speed
    loss, delay = trial.loss(window), inf
    if speed < capacity:
        delay = _first(lambda slots: trial.late(slots) <= LATE_SHARE, 0, 1 << 24)
    complete = None
    if trial.packets:
        complete = exp(-trial.gaps(window, needs.passes)) * (1 - trial.tail_risk**needs.passes)

    warnings = []
    if speed > capacity or speed == capacity < 1:
        warnings.append(f"a speed of {float(speed):.3g} is not below the capacity of {capacity:.3g}")
    if needs.target_loss is not None and loss > needs.target_loss:
        warnings.append(f"a loss of {needs.target_loss:.2g} cannot be met: expect {loss:.2g}")
    if needs.max_delay is not None and needs.max_delay < delay < inf:
        warnings.append(f"a delay of {needs.max_delay:.0f} slots cannot be met: expect {delay:.0f}")
    if not needs.feedback and needs.target_loss is None and complete is not None and complete < 0.999:
        warnings.append(f"the chance that every copy is complete is only {complete:.1%}")
    tail = ceil(trial.tail(trial.packets or 1e12, window))
    return Tuning(
        window, speed, trial.coding, tail, loss, complete, "; ".join(warnings) or None, delay, trial
    )


def _weakest(nodes: Sequence[Node], speed: float, singles: int) -> list[Node]:
    """A few nodes to stand for all: each of the weakest, then groups, each as weak as its weakest."""
    alike: dict[Node, int] = {}
    for node in nodes:
        alike[node._replace(weight=1)] = alike.get(node._replace(weight=1), 0) + node.weight
    window = ceil(8 / max(min(Estimate(node, speed, "dense").own.theta for node in alike), 0.01))
    ranked = sorted(alike, key=lambda node: -Estimate(node, speed, "dense").loss(window))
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


def _first(holds: Callable[[int], bool], low: int, high: int) -> int:
    """The first integer from which on `holds` is true, or `high`."""
    if holds(low):
        return low
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _least(cost: Callable[[float], float], low: float, high: float, within: float) -> None:
    """Close in on the minimum by golden sections. `cost` keeps what it has been asked."""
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
