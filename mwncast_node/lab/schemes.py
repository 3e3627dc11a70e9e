"""From a source's options to a simulation: the plan, the settings left open, and what is left out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Literal, get_args

from mwncast_node.analysis.tuning import MAX_DENOMINATOR, SLOWEST, Needs, choose
from mwncast_node.coding.window import Coding
from mwncast_node.errors import InputError
from mwncast_node.lab.baselines import simulate_anc, simulate_rlnc
from mwncast_node.lab.results import SimulationResult
from mwncast_node.lab.simulator import FRAME_BITS, SLOT_SECONDS, check_run, simulate, unmodelled
from mwncast_node.planning.model import Plan, Topology
from mwncast_node.planning.planner import make_plan
from mwncast_node.protocol.settings import SendOptions, check_range
from mwncast_node.splitmix import MASK
from mwncast_node.text import listing

Scheme = Literal["mwncast", "rlnc", "anc"]

BLOCK = 20
ANC_LOAD = 0.99
"""ANC has no loss to trade for speed, so it runs just short of where its queue grows without bound."""


@dataclass(frozen=True)
class Simulation:
    scheme: Scheme
    plan: Plan
    run: Callable[..., SimulationResult]
    """Takes `progress`, if that is wanted."""
    warnings: list[str]
    window: int | None = None
    speed: Fraction | None = None
    coding: Coding | None = None


def prepare(
    options: SendOptions, scheme: Scheme = "mwncast", slots: int = 100_000, seed: int = 0
) -> Simulation:
    """Plan for `options.topology`, and choose what is left open as a source would for a big file."""
    topology = options.topology
    if topology is None:
        raise InputError("a simulation needs a topology")
    _check_scheme(options, scheme)
    check_range("--seed", seed, 0, MASK)
    plan = make_plan(
        topology,
        1 if scheme == "anc" else options.channel_count,
        options.planner,
        medium=options.medium or "separate",
    )
    slot_seconds = FRAME_BITS / options.rate if options.rate else SLOT_SECONDS
    check_run(plan, slots, slot_seconds)
    warnings = unmodelled(topology, slots * slot_seconds)
    if plan.unreachable:
        warnings.append(f"no plan reaches {listing(plan.unreachable)}: left out of the totals")

    if scheme == "anc":
        wanted = Fraction(min((options.load or ANC_LOAD) * plan.capacity, 1))
        speed = options.speed or max(wanted.limit_denominator(MAX_DENOMINATOR), SLOWEST)
        run = partial(simulate_anc, topology, speed=speed)
        settings = Simulation(scheme, plan, run, warnings, speed=speed)
    elif scheme == "rlnc":
        block = options.window or BLOCK
        run = partial(simulate_rlnc, topology, plan, block=block, order=options.schedule)
        settings = Simulation(scheme, plan, run, warnings, window=block)
    else:
        tuning = choose(topology, plan, _needs(options, slot_seconds, dispersion(topology, plan)))
        window, speed, coding = tuning.window, options.speed or tuning.speed, tuning.coding
        warnings += [tuning.warning] if tuning.warning else []
        run = partial(
            simulate, topology, plan, window=window, speed=speed, coding=coding, order=options.schedule
        )
        settings = Simulation(scheme, plan, run, warnings, window, speed, coding)
    return replace(settings, run=partial(run, slots=slots, seed=seed, slot_seconds=slot_seconds))


def dispersion(topology: Topology, plan: Plan) -> float:
    """What the nodes would measure of the topology's bursts, on the worst of the links in use."""
    used = {
        (sender, node)
        for chosen in plan.sets
        for node in topology.receivers
        if (sender := chosen.sender_for(node, topology.source)) is not None
    }
    prps = [prp for link in used if (prp := topology.prp(*link)) < 1]
    # A link draws its state afresh once in burst·prp slots.
    return max(2 * topology.conditions.burst * max(prps, default=0.0) - 1, 1.0)


def _needs(options: SendOptions, slot_seconds: float, spread: float) -> Needs:
    return Needs(
        window=options.window,
        speed=options.speed,
        load=options.load,
        coding=options.coding,
        order=options.schedule,
        target_loss=options.target_loss,
        max_delay=options.max_delay and options.max_delay / slot_seconds,
        dispersion=spread,
    )


def _check_scheme(options: SendOptions, scheme: Scheme) -> None:
    if scheme not in get_args(Scheme):
        raise InputError(f"--scheme must be mwncast, rlnc or anc, not {scheme!r}")
    if scheme == "mwncast":
        return
    unused: dict[str, object] = {
        "--coding systematic": options.coding == "systematic",
        "--target-loss": options.target_loss,
        "--max-delay": options.max_delay,
    }
    if scheme == "rlnc":
        unused |= {"--speed": options.speed, "--load": options.load}
    else:
        unused |= {"--window": options.window, "--channels above 1": (options.channels or 1) > 1}
    for option, given in unused.items():
        if given:
            raise InputError(f"{option} does not apply to --scheme {scheme}")
