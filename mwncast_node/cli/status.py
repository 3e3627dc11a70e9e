"""What a running node says of its progress, as lines of text that fit 80 columns."""

import math
from collections import deque

from msgspec import Struct

from mwncast_node.protocol.results import NodeStatus, Progress, ReceiveResult, Result, SendResult
from mwncast_node.text import counted, listing, printable, si

BAR_WIDTH, NAME_WIDTH, MOST_ROWS = 20, 24, 6
RATE_TIME = 5.0
"""Seconds that the rate is averaged over."""
TELLING_BYTES = 1 << 20
"""The time left is not shown before this much has come, or a hundredth."""
STATE_WORDS = {
    "absent": "has not joined",
    "relaying": "relays, and keeps no copy",
    "done": "verified",
    "silent": "went silent",
    "dismissed": "was left behind",
}


class Awaited(Struct, frozen=True):
    """What a source waits for before it starts."""

    count: int
    """0 if it was not told."""
    seconds: float
    """After which it starts without the rest. Infinite if it never does, or starts when joins stop."""


class RateMeter:
    """The rate of the content. Its first step is left out, since that holds whatever was on disk already."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, int]] = deque()

    def add(self, done: int, now: float) -> None:
        if self._samples and done < self._samples[-1][1]:
            self._samples.clear()
        if done:
            self._samples.append((now, done))
        while len(self._samples) > 2 and self._samples[1][0] < now - RATE_TIME:
            self._samples.popleft()

    @property
    def bytes_a_second(self) -> float:
        if len(self._samples) < 2 or self._samples[-1][0] == self._samples[0][0]:
            return 0.0
        return (self._samples[-1][1] - self._samples[0][1]) / (self._samples[-1][0] - self._samples[0][0])


def waiting_line(progress: Progress, awaited: Awaited, waited: float) -> str:
    joined = sum(node.state != "absent" for node in progress.nodes.values())
    count = max(awaited.count, len(progress.nodes))
    who = f"{joined} of {count} nodes have joined" if awaited.count else f"{counted(joined, 'node')} joined"
    if awaited.count and joined >= count:
        return f"{who}; measuring their links"
    if math.isfinite(awaited.seconds):
        return f"{who}; starting in {_clock(max(0.0, awaited.seconds - waited))} at the latest"
    return f"{who}; starting once {'all have' if awaited.count else 'no more do'}"


def amount_line(progress: Progress, bytes_a_second: float, bar: bool) -> str:
    """Empty where there is no total, and nothing has come."""
    done, total, parts = progress.done, progress.total, []
    if total:
        filled = BAR_WIDTH * min(done, total) // total
        gauge = f"[{'#' * filled:-<{BAR_WIDTH}}] " * bar
        parts.append(f"{gauge}{_percent(done, total)} of {si(total, 'B')}")
    elif done:
        parts.append(si(done, "B"))
    if bytes_a_second:
        parts.append(si(8 * bytes_a_second, "bit/s"))
        if total and min(total / 100, TELLING_BYTES) <= done < total:
            parts.append(f"{_clock((total - done) / bytes_a_second)} left")
    return ", ".join(parts)


def node_rows(progress: Progress) -> list[str]:
    """A row for each of the source's nodes, or for the worst few of a crowd."""
    ranked = sorted(progress.nodes.items(), key=lambda item: (item[1].ok, not item[1].error, item[1].held))
    if progress.phase == "waiting":
        absent = [name for name, node in ranked if node.state == "absent"]
        joined = [name for name, node in progress.nodes.items() if node.state != "absent"]
        lists = (("joined", joined[::-1]), ("absent", absent))
        return [f"  {what}: {listing(names, most=5)}" for what, names in lists if names]
    shown = ranked if len(ranked) <= MOST_ROWS else ranked[: MOST_ROWS - 1]
    names = {name: printable(name)[:NAME_WIDTH] for name, _ in shown}
    width = max(map(len, names.values()), default=0)
    rows = [f"  {names[name]:{width}}  {_node_state(name, node, progress)}" for name, node in sorted(shown)]
    if rest := ranked[len(shown) :]:
        rows.append(f"  and {len(rest)} more, of which {sum(node.ok for _, node in rest)} are done")
    return rows


def detail_line(progress: Progress) -> str:
    """What only --verbose shows."""
    set_by = f" set by {progress.bottleneck}" if progress.bottleneck else ""
    parts = [f"{progress.speed:.3f} packets a slot{set_by}"] if progress.speed else []
    if progress.rate:
        limit = f" limited by {progress.limit}" if progress.limit else ""
        parts.append(f"{si(progress.rate, 'bit/s')} on the wire{limit}")
    if progress.lost:
        parts.append(f"{progress.lost} packets repaired or skipped")
    return printable(", ".join(parts))


def closing_line(result: Result, label: str, out: str | None, files: bool, expected: int = 0) -> str:
    """`label` is what was sent, and `files` says that it was not a stream. `expected` is a count of nodes."""
    if isinstance(result, SendResult):
        moved = _moved(min(result.bytes, result.content_bytes), result.seconds)
        copies = [node for node in result.nodes.values() if node.state != "relaying"]
        if not copies:
            return f"sent {moved}; with no feedback, nobody has confirmed"
        have = "have a verified copy" if files else "got the stream"
        count = len(copies) + max(0, expected - len(result.nodes))
        return f"{sum(node.ok for node in copies)} of {count} nodes {have}: sent {moved}"
    assert isinstance(result, ReceiveResult)
    if not result.transfers:
        return "stopped"
    if out is None:
        return f"relayed {label}, and kept no copy"
    resumed = min(result.resumed, result.bytes)
    where = "on standard output" if out == "-" else f"at {out}" if "://" in out else f"in {out}"
    line = f"{'verified' if files else 'received'} {label or 'the transfer'} {where}: "
    line += _moved(result.bytes - resumed, result.seconds)
    if resumed:
        line += f", and {si(resumed, 'B')} was there already"
    if result.skipped:
        line += f", with {si(result.skipped, 'B')} skipped in {counted(result.gaps, 'gap')}"
    return line


def closing_detail(result: Result) -> str:
    if isinstance(result, SendResult):
        # A shared mesh's capacity is for one sender at a time, and its speed for several.
        possible = max(result.capacity, result.speed)
        slots = f"{result.throughput:.3f} packets a slot of a possible {possible:.3f}"
        return f"{slots}, {result.repairs} packets sent again"
    assert isinstance(result, ReceiveResult)
    links = sorted(result.links.items(), key=lambda item: -item[1].heard)[:4]
    notes = [f"{1 - link.prp:.1%} loss from {name}" for name, link in links]
    notes += [f"relayed in {result.relayed} slots"] * bool(result.relayed)
    return ", ".join([f"{result.lost} packets repaired or skipped", *notes])


def _node_state(name: str, node: NodeStatus, progress: Progress) -> str:
    if node.state != "receiving":
        return STATE_WORDS.get(node.state, node.state)
    amount = _percent(node.held, progress.total) if progress.total else si(node.held, "B")
    limit = progress.limit
    blamed = limit and limit.node == name and limit.cause in ("link", "cpu", "disk", "reader")
    cause = "CPU" if limit and limit.cause == "cpu" else limit and limit.cause
    return f"{amount:>4}  its {cause} sets the rate" if blamed else f"{amount:>4}"


def _moved(size: int, seconds: float) -> str:
    rate = f" ({si(8 * size / seconds, 'bit/s')})" if seconds and size else ""
    return f"{si(size, 'B')} in {seconds:.2f} s{rate}"


def _percent(done: int, total: int) -> str:
    """Rounded down, so that 100% means all."""
    return f"{100 * min(done, total) // total}%"


def _clock(seconds: float) -> str:
    minutes, seconds = divmod(math.ceil(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}" if minutes >= 60 else f"{minutes}:{seconds:02}"
