"""What must be true of every run. Each check yields (host, what is wrong)."""

from collections import Counter
from typing import NamedTuple

from tests.swarm import oracle
from tests.swarm.case import SOURCE

LIVE_SHARE = 0.5
"""The least share of a live stream that a node must get in time, if no fault gets in the way."""

PLAN_SHARE, LONG_TRANSFER = 0.85, 1000
"""The share of its plan that a transfer of so many packets must reach."""


class Violation(NamedTuple):
    check: str
    host: str
    message: str

    def __str__(self):
        return f"{self.check}: {self.host} {self.message}"


def in_order(case, writes, data):
    """Whether the writes are parts of the data, in order, and for datagrams whole."""
    at = 0
    for written in writes:
        at = data.find(written, at)
        if at < 0 or (
            case.kind == "datagrams" and (at % case.piece or written != data[at : at + case.piece])
        ):
            return False
        at += len(written)
    return True


def pipes_written(run, life):
    """How many bytes of each pipe in turn a node wrote, or None if it wrote anything else."""
    written, at = [0] * len(run.contents), 0
    for _, data in life.outlet.writes:
        onward = range(at, len(written) if run.case.keep or not any(written) else at + 1)
        at = next((n for n in onward if run.contents[n].startswith(data, written[n])), None)
        if at is None:
            return None
        written[at] += len(data)
    return written


def copies(run, node):
    """The contents that the node got, by what it wrote. Of a live stream, whether it saw the end."""
    if run.case.kind == "files":
        return [data for (host, data), store in run.stores.items() if host == node and store.complete]
    if run.case.live:
        return run.contents if run.events("received", node) else []
    whole = (zip(run.contents, pipes_written(run, life) or (), strict=False) for life in run.lives_of(node))
    return [data for pairs in whole for data, size in pairs if size == len(data)]


def no_exception(run):
    if run.crash:
        yield "a role", f"raised {run.crash!r}"


def right_bytes(run):
    case = run.case
    for (node, _), store in run.stores.items():
        if store.wrong_at is not None:
            yield node, f"stored wrong bytes at {store.wrong_at}"
    for life in run.lives:
        if life.outlet is None:
            continue
        if case.live:
            writes = [data for _, data in life.outlet.writes]
            right = any(in_order(case, writes, data) for data in run.contents)
        else:
            right = pipes_written(run, life) is not None
        if not right:
            yield life.host, "wrote bytes that are not the stream's"
    for node in case.nodes if case.kind == "pipe" and case.size > 1 and not case.crashes else ():
        if len(set(got := copies(run, node))) < len(got):
            yield node, "wrote one stream twice"


def ends(run):
    if run.cut_short == "steps":
        yield "the run", f"was still busy at {run.network.now:.1f} s, after all the steps that it may take"
    for life in run.lives:
        if not (life.result or life.crashed or run.cut_short):
            yield life.host, f"is still running at {run.network.now:.1f} s"


def completes(run):
    case = run.case
    calm = not (oracle.disturbed(case) or case.burst)
    for node in case.nodes:
        if not oracle.owed(case, node):
            continue
        life = run.lives_of(node)[-1]
        if not set(run.contents) <= set(copies(run, node)):
            yield node, f"has no copy: {life.result.error if life.result else 'it has not ended'}"
        elif case.live and calm and len(life.outlet.data) < LIVE_SHARE * case.size - case.piece:
            yield node, f"got only {len(life.outlet.data)} of {case.size} bytes in time"


def broke_off(run, life):
    if life.outlet:
        return any(0 < size < run.case.size for size in pipes_written(run, life) or ())
    stores = (store for (host, _), store in run.stores.items() if host == life.host)
    return len(run.lives_of(life.host)) == 1 and any(each.held.total and not each.complete for each in stores)


def one_outcome(run):
    """For each transfer that a node joins: in its counters, and in its log or else its result."""
    for life in (life for life in run.lives if life.host != SOURCE and life.result):
        kinds = Counter(event.kind for event in run.events_of(life))
        logged = kinds["received"] + kinds["failed"] + kinds["superseded"]
        logged += logged < kinds["joined"] and not (run.case.keep or life.result.ok)
        counted = sum(life.machine.progress().transfers.values())
        if not kinds["joined"] == logged == counted:
            yield life.host, f"joined {kinds['joined']} transfer(s), logged {logged} and counted {counted}"


def node_verdicts(run):
    case = run.case
    for life in run.lives:
        if life.host == SOURCE or not (life.result and life.result.ok):
            continue
        if life.result.transfers and not copies(run, life.host):
            yield life.host, "says that it succeeded, and has no copy"
        elif case.keep and broke_off(run, life):
            yield life.host, "says that it succeeded, and has only part of a transfer"
        elif case.live and not case.crashes:
            joined = run.events("joined", life.host)[-1][0]
            untold = case.size - len(life.outlet.data) - life.result.skipped
            # With a key, a node's stream begins only when it has been welcomed, which no event shows.
            writes = [data for _, data in life.outlet.writes]
            before = (run.contents[0].find(writes[0]) if writes else case.size) if case.key else 0
            if joined < run.first_write and not 0 <= untold <= before:
                yield life.host, f"neither wrote {untold} bytes nor counted them as skipped"


def no_false_success(run):
    case = run.case
    for source in (life for life in run.lives_of(SOURCE) if life.result):
        result = source.result
        lacking = [node for node in case.nodes if source.data not in copies(run, node)]
        done = [label for label, status in result.nodes.items() if status.state == "done"]
        for node in lacking:
            if node in done or (result.ok and case.counted):
                yield node, "has no copy, and the source says that it has"
        if len(done) > len(case.nodes) - len(lacking):
            yield SOURCE, f"counts {len(done)} copies, and there are fewer"
        for label, status in result.nodes.items() if result.ok else ():
            if not status.ok:
                yield label, f"is listed as {status.state}, and the source says that all went well"


def no_false_failure(run):
    case = run.case
    for source in (life for life in run.lives_of(SOURCE) if life.result and not life.result.ok):
        # A source cannot hear of a node that finished and left before it started, or that died unheard.
        since = source.started + 1 + oracle.round_trip(case) if case.crash_of(SOURCE) else 0
        vouched = [
            node
            for node in case.nodes
            if oracle.owed(case, node)
            and (life := run.lives_of(node)[-1]).result
            and source.data in copies(run, node)
            and life.result.ok
            and (life.ended is None or life.ended > since)
        ]
        statuses = source.result.nodes
        blamed = [node for node in vouched if node in statuses and not statuses[node].ok]
        for node in blamed:
            yield node, f"succeeded, and the source says that it {statuses[node].error}"
        if len(vouched) == case.options.get("expect", len(case.nodes)) and not blamed:
            yield SOURCE, f"failed though every node succeeded: {source.result.error}"


def in_time(run):
    allowed = oracle.most_seconds(run.case)
    if run.seconds > allowed:
        yield "the run", f"took {run.seconds:.1f} s, and {allowed:.1f} are allowed"


def few_frames(run):
    allowed = oracle.most_frames(run.case, run.seconds)
    if run.frames > allowed or run.cut_short == "frames":
        stopped = " before it was cut short" if run.cut_short else ""
        yield "the run", f"sent {run.frames:.0f} frames{stopped}, and {allowed:.0f} are allowed"


def quiet_while_waiting(run):
    """For a node that does not come, once those that are there have settled."""
    case, joined, started = run.case, run.events("joined", SOURCE), run.events("started", SOURCE)
    if not (joined and started and case.counted) or oracle.disturbed(case) or min(case.links.values()) < 0.7:
        return
    end = started[0][0] - 0.5
    start = max((time for time, _ in joined if time < end), default=end) + 1.5 + 2 * oracle.round_trip(case)
    allowed = oracle.QUIET_FRAMES * (end - start) * min(10, case.limit / 0.85e6) * 1500 / case.datagram
    if end - start > 2 and (frames := run.frames_between(start, end)) > allowed:
        yield "the run", f"sent {frames:.0f} frames while it waited, and {allowed:.0f} are allowed"


def within_limit(run):
    """Once a second has passed, the source offers under twice what its own links carry."""
    case = run.case
    limits = [each.rate for each in case.bottlenecks if each.sender == SOURCE]
    if (
        not limits
        or case.transfers > 1
        or oracle.disturbed(case)
        or oracle.capacity(case) < 0.6
        or case.narrow
    ):
        return
    most = 2 * min(limits) / 8 / case.datagram * (1 + len(case.relays))
    for started, _ in run.events("started", SOURCE):
        for time, _ in run.history:
            if (
                time > started + 1 + oracle.round_trip(case)
                and (frames := run.frames_between(time, time + 1)) > most
            ):
                yield (
                    SOURCE,
                    f"sent {frames:.0f} frames in the second from {time:.1f} s, twice the limit or more",
                )
                return


def steady_plan(run):
    """On a network that is as the table says and does not change, one plan runs near its capacity."""
    case = run.case
    if case.table != {link: prp for link, prp in case.links.items() if prp} or oracle.disturbed(case):
        return
    if case.burst or case.bottlenecks or case.narrow or case.air or case.transfers > 1:
        return
    sent = run.lives_of(SOURCE)[0].result
    if sent and sent.ok and case.feedback and sent.packets > LONG_TRANSFER:
        planned = sent.plans[0]["capacity"]
        if sent.throughput < PLAN_SHARE * planned:
            yield SOURCE, f"reached {sent.throughput:.3f} packets a slot of the {planned:.3f} planned"
    first_done = min((time for time, _ in run.events("confirmed", SOURCE)), default=run.seconds)
    epochs = {event.details["epoch"] for time, event in run.events("plan", SOURCE) if time < first_done}
    if len(epochs) > 3 and all(oracle.owed(case, node) or node in case.relays for node in case.nodes):
        yield SOURCE, f"changed its plan {len(epochs) - 1} times"


ALWAYS = (no_exception, right_bytes)
UNLESS_CRASHED = (ends, in_time, few_frames, quiet_while_waiting, within_limit, steady_plan)
ONCE_OVER = (completes, one_outcome, node_verdicts, no_false_success, no_false_failure)


def violations(run):
    checks = ALWAYS if run.crash else ALWAYS + UNLESS_CRASHED + (() if run.cut_short else ONCE_OVER)
    return [Violation(check.__name__, *found) for check in checks for found in check(run)]
