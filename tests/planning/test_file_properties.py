import csv
import random
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mwncast_node.errors import InputError
from mwncast_node.planning.files import load_topology, parse_topology, save_measured, save_topology
from mwncast_node.planning.formats.writing import as_toml
from mwncast_node.planning.model import MAX_CHANNELS, Conditions, LinkChange, Topology
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source.members import MemberTable
from mwncast_node.protocol.source.replanner import measured_table
from mwncast_node.protocol.wire.frames import SOURCE, Report, State

EXAMPLES = Path(__file__).parents[2] / "examples"
AWKWARD = ["from", "prp", "#", "# a", "0.5", "-", "---", "=1+1", '"', "a,b", "a;b", " a", "a\rb", "e\u0301"]
AWKWARD += ["```", "x\n```\ny", "a.b.c.d.e.f.g.h.i.j", "\\", "\x7f", "../x", "\x1b[0m", "'''", "\u2028"]
AWKWARD += ["a", "a ", "a  ", " ", " =1+1", "a#2", "\x9b0m", "a\\u0020", "links = [", "[[links]]"]
AWKWARD += ["\xe9", "to", "7", "007", "escaped", "\U000e0001", "a\xa0"]
NAMES = st.sampled_from(AWKWARD) | st.text(
    st.characters(codec="utf-8", min_codepoint=1), min_size=1, max_size=6
)


@st.composite
def topologies(draw, names=NAMES):
    nodes = draw(st.lists(names, min_size=2, max_size=5, unique=True))
    node, time = st.sampled_from(nodes), st.floats(0, 9)
    ends = st.sampled_from([(a, b) for a in nodes for b in nodes if a != b])
    changes = draw(st.dictionaries(st.tuples(time, ends), st.floats(0, 1), max_size=3))
    conditions = Conditions(
        draw(st.floats(1, 100)),
        draw(time),
        draw(time),
        tuple(LinkChange(at, *link, prp) for (at, link), prp in changes.items()),
        deaths=draw(st.dictionaries(node, st.floats(10, 99))),
        joins=draw(st.dictionaries(node, time)),
    )
    links = draw(st.dictionaries(ends, st.floats(0, 1, exclude_min=True)))
    channels = draw(st.none() | st.integers(1, MAX_CHANNELS))
    return Topology(nodes[0], tuple(nodes[1:]), links, draw(st.frozensets(node)), channels, conditions)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("saved")


@settings(max_examples=80)
@given(topologies())
def test_toml_keeps_everything_and_a_table_keeps_the_nodes_and_links(folder, topology):
    save_topology(topology, folder / "saved.toml")
    assert load_topology(folder / "saved.toml") == topology
    save_topology(topology, folder / "saved.csv")
    assert load_topology(folder / "saved.csv") == Topology(
        topology.source, topology.receivers, topology.links
    )


@pytest.mark.parametrize("file", ["names.csv", "names.txt", "names.toml"])
def test_every_name_reads_back_and_no_control_character_is_saved(folder, file):
    links = {(a, b): 0.5 for a in AWKWARD for b in AWKWARD if a != b}
    topology = Topology(AWKWARD[0], tuple(AWKWARD[1:]), links)
    save_topology(topology, folder / file)
    assert load_topology(folder / file) == topology
    assert load_topology(folder / file, source="a ").source == "a "
    assert (folder / file).read_bytes().decode().replace("\n", "").isprintable()


def test_only_a_marked_row_has_escapes():
    table = b"from,to,prp,names\ns,a\\u0020,1\ns,b\\u0020\\ud800\\U00110000,1,escaped\n"
    assert parse_topology(table, "t.csv").receivers == ("a\\u0020", "b \\ud800\\U00110000")


@pytest.mark.parametrize("file", ["fitted.csv", "fitted.toml"])
def test_a_label_that_no_file_may_hold_is_saved_under_a_name_of_its_own(folder, file, caplog):
    long = "é" * 64
    labels = (long, f"{long}#2", f"{long}#3", "a\0", "a\ufffd")
    links = {("s", label): (1 + at) / 10 for at, label in enumerate(labels)}
    save_measured(Topology("s", labels, links), folder / file)
    saved = load_topology(folder / file)
    assert [saved.prp("s", name) for name in saved.receivers] == [0.1, 0.2, 0.3, 0.4, 0.5]
    assert (saved.receivers[0], saved.receivers[-1]) == (long, "a\ufffd")
    assert caplog.text.count("is saved as") == 3


def test_a_measured_table_lists_dead_links_and_no_unmeasured_ones(folder):
    members = MemberTable("s", SendOptions(), [])
    counts = {
        "far": [(SOURCE, 0, 100), ("near", 90, 100)],
        "near": [(SOURCE, 70, 100), ("deaf", 50, 100), ("far", 0, 0)],
        "deaf": [(SOURCE, 60, 100), ("near", 0, 100)],
    }
    for number in (1, 2):
        for node, (name, links) in enumerate(counts.items(), 1):
            report = Report(number, 0, 0, node, name, True, State.RECEIVING, True, *[0] * 9, tuple(links), ())
            members.on_report(report, 0.0)
    save_topology(measured_table(members), folder / "measured.csv")
    assert sorted((folder / "measured.csv").read_text().split()[1:]) == [
        "deaf,near,0.5",
        "near,deaf,0.0",
        "near,far,0.9",
        "s,deaf,0.6",
        "s,far,0.0",
        "s,near,0.7",
    ]


def test_a_saved_name_is_no_formula(folder):
    save_topology(Topology("=1+1", ("@a", "-b"), {}), folder / "names.csv")
    rows = list(csv.reader((folder / "names.csv").read_text().splitlines()))
    assert rows[1:] == [[" =1+1", " @a", "0.0"], [" =1+1", " -b", "0.0"]]


def test_a_path_that_cannot_be_written(folder):
    with pytest.raises(InputError, match="cannot write"):
        save_topology(Topology("s", ("a",), {}), folder / "absent" / "saved.csv")


def damaged(data, draw):
    pieces = [b'"', b",", b";", b"\n", b"\r", b"#", b"%", b"\0", b"\xff", b"[", b"]", b"{", b"}", b"=", b"."]
    pieces += [b" ", b"'", b"-1", b"nan", b"1e9", b"true", b"[[events]]", b"\xff\xfe", b"from", b"1979-05-27"]
    for _ in range(draw.randint(1, 4)):
        at, start = draw.randrange(len(data) + 1), draw.randrange(len(data) + 1)
        new = draw.choice([b"", draw.choice(pieces), data[start : start + draw.randrange(20)]])
        data = data[:at] + new + data[at + draw.choice([0, 0, 1, 3, 10]) :]
    return data


FOREIGN = sorted(f"formats/{path.name}" for path in (EXAMPLES / "formats").iterdir())


@pytest.mark.parametrize("sample", ["paper.csv", "building.csv", "rough-day.toml", "inline.toml", *FOREIGN])
def test_a_damaged_file_gives_a_sound_topology_or_an_input_error(sample):
    if sample == "inline.toml":
        data = as_toml(load_topology(EXAMPLES / "rough-day.toml")).encode()
    else:
        data = (EXAMPLES / sample).read_bytes()
    draw, outcomes = random.Random(sample), set()
    for _ in range(300):
        try:
            table = parse_topology(damaged(data, draw), str(EXAMPLES / sample))
        except InputError as error:
            assert str(error).startswith(str(EXAMPLES))
            outcomes.add("refused")
        else:
            nodes = {table.source, *table.receivers}
            assert len(nodes) == len(table.receivers) + 1 > 1
            assert all(a != b and {a, b} <= nodes and 0 < prp <= 1 for (a, b), prp in table.links.items())
            assert parse_topology(as_toml(table).encode(), "again.toml") == table
            outcomes.add("read")
    assert outcomes == {"read", "refused"}
