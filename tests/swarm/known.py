"""Faults of the product that the swarm finds, and that are not yet fixed.

A violation is excused only if a fault here names its check and recognises the run. Each fault's pinned seeds
must go on showing it, so whoever fixes one has to delete its entry, and the swarm then guards the fix.
"""

from collections.abc import Callable
from typing import NamedTuple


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


@known("few_frames", "in_time", seeds=(230, 283, 599))
def rate_overshoots_a_policer(run, case, violation):
    """A policer adds no delay, so its drops are taken for a bad link and the rate is not lowered."""
    return bool(unsteered(case, "policer"))


@known("few_frames", seeds=(141,))
def rate_overshoots_a_shallow_queue(run, case, violation):
    """The queue's drops lower the speed rather than the rate, so ever more symbols go into it."""
    return any(each.depth <= 16_000 for each in unsteered(case, "queue"))


@known("completes", seeds=(3814,))
def fixed_rate_overflows_a_shallow_queue(run, case, violation):
    """A fixed rate goes out in bursts, which a queue drops though its link is faster than the rate."""
    return not case.feedback and any(each.depth <= 16_000 for each in case.bottlenecks)


@known("few_frames", "in_time", seeds=(291, 910))
def narrow_hop_is_found_slowly(run, case, violation):
    """Probes are short, so only the loss of many symbols shows that a hop is too narrow."""
    return bool(case.narrow) and not case.narrow.known
