"""What must be true of every run. Each check yields (host, what is wrong)."""

from typing import NamedTuple

from tests.swarm import oracle
from tests.swarm.case import SOURCE

LIVE_SHARE = 0.5
"""The least share of a live stream that a node must get in time, if no fault gets in the way."""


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


def has_copy(run, node):
    """Whether the node got the content, by what it wrote. Of a live stream, whether it saw the end."""
    if run.case.kind == "files":
        store = run.stores.get(node)
        return bool(store and store.poll() and store.data == run.contents[0])
    if run.case.live:
        return bool(run.events("received", node))
    return any(life.outlet.data in run.contents for life in run.lives_of(node))


def no_exception(run):
    if run.crash:
        yield "a role", f"raised {run.crash!r}"


def right_bytes(run):
    case = run.case
    for node, store in run.stores.items():
        if store.wrong_at is not None:
            yield node, f"stored wrong bytes at {store.wrong_at}"
    for life in run.lives:
        if life.outlet is None:
            continue
        if case.live:
            writes = [data for _, data in life.outlet.writes]
            right = any(in_order(case, writes, data) for data in run.contents)
        else:
            right = any(data.startswith(life.outlet.data) for data in run.contents)
        if not right:
            yield life.host, "wrote bytes that are not the stream's"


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
        if not has_copy(run, node):
            yield node, f"has no copy: {life.result.error if life.result else 'it has not ended'}"
        elif case.live and calm and len(life.outlet.data) < LIVE_SHARE * case.size - case.piece:
            yield node, f"got only {len(life.outlet.data)} of {case.size} bytes in time"


def node_verdicts(run):
    case = run.case
    for life in run.lives:
        if life.host == SOURCE or not (life.result and life.result.ok):
            continue
        if not has_copy(run, life.host):
            yield life.host, "says that it succeeded, and has no copy"
        elif case.live and not case.crashes:
            joined = run.events("joined", life.host)[-1][0]
            untold = case.size - len(life.outlet.data) - life.result.skipped
            # With a key, a node's stream begins only when it has been welcomed, which no event shows.
            writes = [data for _, data in life.outlet.writes]
            before = (run.contents[0].find(writes[0]) if writes else case.size) if case.key else 0
            if joined < run.first_write and not 0 <= untold <= before:
                yield life.host, f"neither wrote {untold} bytes nor counted them as skipped"


def no_false_success(run):
    case, result = run.case, run.lives_of(SOURCE)[-1].result
    for node in case.nodes if result else ():
        named = node in result.nodes and result.nodes[node].state == "done"
        if (named or (result.ok and case.counted)) and not has_copy(run, node):
            yield node, "has no copy, and the source says that it has"
    if result and result.ok:
        for node, status in result.nodes.items():
            if not status.ok:
                yield node, f"is listed as {status.state}, and the source says that all went well"


def no_false_failure(run):
    case, source = run.case, run.lives_of(SOURCE)[-1]
    if not source.result or source.result.ok:
        return
    # A source cannot hear of a node that finished and left before it started, or that died unheard.
    vouched = [
        node
        for node in case.nodes
        if oracle.owed(case, node)
        and (life := run.lives_of(node)[-1]).result
        and life.result.ok
        and life.ended > source.started + (1 + oracle.round_trip(case) if source.started else 0)
    ]
    blamed = [node for node in vouched if node in source.result.nodes and not source.result.nodes[node].ok]
    for node in blamed:
        yield node, f"succeeded, and the source says that it {source.result.nodes[node].error}"
    if len(vouched) == len(case.nodes) and not blamed:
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


ALWAYS = (no_exception, right_bytes)
UNLESS_CRASHED = (ends, in_time, few_frames)
ONCE_OVER = (completes, node_verdicts, no_false_success, no_false_failure)


def violations(run):
    checks = ALWAYS if run.crash else ALWAYS + UNLESS_CRASHED + (() if run.cut_short else ONCE_OVER)
    return [Violation(check.__name__, *found) for check in checks for found in check(run)]
