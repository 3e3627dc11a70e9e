"""The meshes whose figures the manual gives, by name. Each case returns a line about one of them."""

from dataclasses import replace
from pathlib import Path
from random import Random

from mwncast_node.emulation.phy import Air
from mwncast_node.planning.cells import grid, line, random_mesh
from mwncast_node.planning.files import load_topology
from mwncast_node.planning.mesh.bounds import capacity_bound
from mwncast_node.planning.mesh.planner import plan_mesh
from mwncast_node.planning.model import Conditions
from tests.sweeps.meshes import in_reach, launch

RATE = 20e6
"""Bits a second: of all senders together on a shared medium, and of each on separate channels."""
LIMIT = 3600
"""Virtual seconds."""


def network(name):
    """`line-9`, `grid-3`, `random-7`, or `FILE@SOURCE`."""
    kind, _, number = name.partition("-")
    if kind == "line" and number.isdigit():
        return line(int(number))
    if kind == "grid" and number.isdigit():
        return grid(int(number), int(number), 0.85)
    if kind == "random" and number.isdigit():
        draw = Random(int(number))
        return random_mesh(draw.randint(20, 100), int(number), draw.choice([3, 4, 6, 9, 14]))
    if kind == "large" and number.isdigit():
        return random_mesh(int(number), neighbours=3)
    file, _, source = name.partition("@")
    return in_reach(load_topology(Path(file), source=source or None))


def finished(run):
    result = run.scenario.run(LIMIT)
    assert result.ok, result.error
    assert all(store.poll() for store in run.stores.values())
    return run


def air_line(run, least):
    return (
        f"{run.air_share(least):.3f} of {least:.2f} frames a packet ({run.frame_share(least):.3f} with short "
        f"frames as whole ones), last copy at {run.last_copy_at:.1f} s"
    )


def least_frames(table):
    return capacity_bound(table, medium="shared").frames_per_packet


def shared(table, size, seed):
    """With no table, against the bound."""
    return air_line(finished(launch(table, size, seed, rate=RATE)), least_frames(table))


def bursts(table, size, seed):
    return shared(replace(table, conditions=Conditions(burst=8)), size, seed)


def wrong_table(table, size, seed):
    """Every link is given as a tenth better or worse than it is."""
    draw = Random(seed)
    links = {pair: min(1.0, prp * draw.choice([0.9, 1.1])) for pair, prp in table.links.items()}
    run = launch(table, size, seed, rate=RATE, topology=replace(table, links=links))
    return air_line(finished(run), least_frames(table))


def planned(table, size, seed):
    """With no table, against the plan for the true one."""
    least = plan_mesh(table, medium="shared").frames_per_packet
    return f"{air_line(finished(launch(table, size, seed, rate=RATE)), least)}, {len(table.receivers)} nodes"


def plan(table, size, seed):
    """No transfer: the plan against the bound, where the search for that finishes."""
    bound = capacity_bound(table, medium="shared")
    share = plan_mesh(table, medium="shared").capacity / bound.capacity
    return f"{share:.3f} of the bound" if bound.finished else "unsolved"


def separate(table, size, seed):
    """Two channels and a table."""
    run = finished(launch(table, size, seed, rate=RATE, medium="separate", topology=table))
    bound = capacity_bound(table, medium="separate").capacity
    return f"{run.slot_share(bound, RATE):.3f} of {bound:.4f} packets a slot"


def radio(table, size, seed):
    """802.11 at 6 Mbit/s with fading, and a rate that the mesh has to find."""
    run = finished(launch(table, size, seed, air=Air(phy=6, fading=True)))
    return air_line(run, least_frames(table))


def deaths(table, size, seed):
    """Each relay is killed in turn, a third of the way in, unless that would cut a node off."""
    whole = finished(launch(table, size, seed, rate=RATE))
    costs = {}
    for victim in whole.result.relays:
        rest = without(table, victim)
        if len(in_reach(rest).receivers) < len(rest.receivers):
            continue
        run = launch(table, size, seed, rate=RATE)
        run.scenario.network.run(whole.started_at + (whole.last_copy_at - whole.started_at) / 3)
        run.scenario.network.remove(victim)
        del run.stores[victim]
        run.scenario.run(LIMIT)
        # What is left of the mesh may be slower for good, which is no cost of the change.
        alone = finished(launch(rest, size, seed, rate=RATE))
        costs[victim] = (
            run.last_copy_at - whole.last_copy_at,
            (alone.last_copy_at - whole.last_copy_at) * 2 / 3,
        )
    return ", ".join(f"{name} {late:+.1f} s ({slower:+.1f})" for name, (late, slower) in costs.items())


def without(table, node):
    links = {pair: prp for pair, prp in table.links.items() if node not in pair}
    return replace(table, receivers=tuple(name for name in table.receivers if name != node), links=links)


CASES = {
    case.__name__.replace("_", "-"): case
    for case in (shared, bursts, wrong_table, planned, plan, separate, radio, deaths)
}
