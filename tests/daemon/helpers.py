"""The paper's example as real processes, and what the tests ask of them."""

from pathlib import Path

from tests.daemons import until

PAPER = Path(__file__).parents[2] / "examples" / "paper.csv"
EMULATED = ("--emulate", PAPER)


def start_paper_node(daemons, name, **options):
    start = daemons.receiver if name == "r3" else daemons.relay
    return start(name, *EMULATED, "--log-json", **options)


def has_exact_copy(node, file):
    """The node has a true copy, and has left nothing else behind."""
    copy = node.out / file.name
    return list(node.out.iterdir()) == [copy] and copy.read_bytes() == file.read_bytes()


def wait_for_share(node, share):
    """Wait until a --log-json node has this share of the content, and return the bytes that it has."""

    def held():
        assert node.process.poll() is None, f"ended too soon: {node}"
        enough = (line["done"] for line in node.events("progress") if line["done"] > share * line["total"])
        return max(enough, default=0)

    return until(held, lambda: f"{share:.0%} at {node}")
