"""Faults of the product that the swarm finds, and that are not yet fixed.

A violation is excused only if a fault here names its check and recognises the run. Each fault's pinned seeds
must go on showing it, so whoever fixes one has to delete its entry, and the swarm then guards the fix.
"""

from collections.abc import Callable
from typing import NamedTuple

from tests.swarm import oracle
from tests.swarm.case import SOURCE


class KnownFault(NamedTuple):
    name: str
    checks: tuple[str, ...]
    seeds: tuple[int, ...]
    recognises: Callable


KNOWN = []


def known(*checks, seeds):
    def register(recognises):
        KNOWN.append(KnownFault(recognises.__name__, checks, seeds, recognises))
        return recognises

    return register


def explain(run, violation):
    """The name of the first known fault that accounts for a violation, or None."""
    fitting = (fault for fault in KNOWN if violation.check in fault.checks)
    return next((fault.name for fault in fitting if fault.recognises(run, run.case, violation)), None)


def unsteered(case, kind):
    """The bottlenecks of this kind that --rate auto has to find."""
    return [each for each in case.bottlenecks if each.kind == kind and "rate" not in case.options]


def needs_relay(case, node):
    return node in case.nodes and not oracle.fair(case, [(SOURCE, node)])


def left_in_silence(run, node):
    """Whether the node finished, and then left during a partition."""
    life = run.lives_of(node)[-1]
    cuts = run.case.partitions
    done = life.result and life.result.ok
    return done and any(cut.start + 1.5 < life.ended < cut.start + cut.seconds + 0.5 for cut in cuts)


@known("few_frames", "in_time", seeds=(230, 283, 599))
def rate_overshoots_a_policer(run, case, violation):
    """A policer adds no delay, so its drops are taken for a bad link and the rate is not lowered."""
    return bool(unsteered(case, "policer"))


@known("few_frames", seeds=(141,))
def rate_overshoots_a_shallow_queue(run, case, violation):
    """The queue's drops lower the speed rather than the rate, so ever more symbols go into it."""
    return any(each.depth <= 16_000 for each in unsteered(case, "queue"))


@known("completes", seeds=(3523, 6185))
def one_way_plan_is_missed(run, case, violation):
    """The plan goes out just before the data. A relay or the node behind it misses it, and nobody can say."""
    return not case.feedback and needs_relay(case, violation.host)


@known("no_false_failure", "in_time", seeds=(481, 664))
def finished_node_leaves_unheard(run, case, violation):
    """A finished node leaves after 2 s of silence, though the source has yet to hear its verdict."""
    given_up = [event.message.split()[0] for _, event in run.events("silent", SOURCE)]
    return any(left_in_silence(run, node) for node in case.nodes if node in given_up)


@known("completes", "in_time", seeds=(1845,))
def finished_relay_strands_a_node(run, case, violation):
    """A finished relay leaves after 2 s of silence, though a node behind it still needs it."""
    behind = case.nodes if violation.check == "in_time" else [violation.host]
    stranded = any(needs_relay(case, node) for node in behind)
    return stranded and any(left_in_silence(run, relay) for relay in case.relays)


def written_off(run):
    """The nodes that the source took to be out of reach, and that never got a copy."""
    warnings = [event.message for _, event in run.events("unreachable", SOURCE)]
    named = (node for node in run.case.nodes if any(node in warning for warning in warnings))
    return [node for node in named if not run.events("received", node)]


@known("few_frames", seeds=(703, 934))
def source_sends_to_a_node_out_of_reach(run, case, violation):
    """It serves the requests of a node that no plan reaches, over and over, until it dismisses the node."""
    return bool(written_off(run))


@known("completes", "in_time", seeds=(779,))
def relay_link_is_never_found(run, case, violation):
    """A node whose reports come through a relay is dismissed, since that relay's link was not measured."""
    missed = [node for node in written_off(run) if needs_relay(case, node) and oracle.owed(case, node)]
    return violation.host in missed or (violation.check == "in_time" and bool(missed))


@known("completes", seeds=(2225, 4059))
def one_way_end_overtakes_the_data(run, case, violation):
    """A node gives up on hearing of the end, though symbols that were reordered are still on their way."""
    return not case.feedback and bool(case.jitter) and "the transfer ended" in violation.message


@known("completes", seeds=(3814,))
def fixed_rate_overflows_a_shallow_queue(run, case, violation):
    """A fixed rate goes out in bursts, which a queue drops though its link is faster than the rate."""
    return not case.feedback and any(each.depth <= 16_000 for each in case.bottlenecks)
