from contextlib import suppress
from pathlib import Path

from mwncast_node.planning.model import Conditions, Topology, with_reverses

ROOT = Path(__file__).resolve().parents[2]

HOSTILE = ["<script>alert(1)</script>", "../up $(id) ${HOME} `id`", "--out=[red]日本\x1b[2J"]


def network(links, source="s", no_relay=(), **conditions):
    """A topology from {(sender, receiver): prp}."""
    names = tuple(dict.fromkeys(name for link in links for name in link if name != source))
    return Topology(
        source, names, with_reverses(links), frozenset(no_relay), conditions=Conditions(**conditions)
    )


def nodes_under(folder):
    """The ids of the running daemons that were given a path in this folder, by node name."""
    found = {}
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            words = (process / "cmdline").read_bytes().decode(errors="replace").split("\0")
            if any(word.startswith(f"--emulate={folder}/") for word in words):
                name = next(word for word in words if word.startswith("--name="))
                found[name.removeprefix("--name=")] = int(process.name)
    return found
