import tomllib
from dataclasses import replace
from pathlib import Path

import pytest

from mwncast_node.errors import InputError
from mwncast_node.planning.example import paper_example
from mwncast_node.planning.files import load_topology, parse_topology
from mwncast_node.planning.formats import toml_form
from mwncast_node.planning.model import Conditions, LinkChange

EXAMPLES = Path(__file__).parents[2] / "examples"
LINKS = """links = [
  ["s", "r1", 0.7], ["s", "r2", "90%"],  # a comment, with ] and "
  {from = "s", to = "r3", prp = 0.4},
  ["r1", "r3", 0.9], ['r2', '''r3''', 0.8],
]
"""


def read(text, name="net.toml", **options):
    return parse_topology(text.encode(), name, **options)


def test_links_alone_give_what_a_table_gives_whatever_the_file_is_called():
    assert read(LINKS) == read(LINKS, "standard input") == paper_example()
    assert parse_topology(LINKS.replace("\n", "\r\n").encode("utf-16"), "NET.TOML") == paper_example()


def test_the_examples():
    assert load_topology(EXAMPLES / "paper.csv") == paper_example()
    changes = (LinkChange(2, "office", "lab", 0.4), LinkChange(2, "lab", "office", 0.4))
    assert load_topology(EXAMPLES / "rough-day.toml") == replace(
        load_topology(EXAMPLES / "building.csv"),
        no_relay=frozenset({"store"}),
        channels=3,
        conditions=Conditions(20, 0.002, 0.005, changes, deaths={"store": 3.5}, joins={"yard": 1}),
    )


def test_the_source_is_the_argument_then_the_key_then_the_first_sender():
    text = 'source = "r1"\nnodes = ["r3", "alone"]\n' + LINKS
    assert (read(text).source, read(text).receivers) == ("r1", ("r3", "alone", "s", "r2"))
    assert read(text, source="r2").source == "r2"
    assert read('nodes = ["r3"]\n' + LINKS).source == "s"


def test_a_change_can_be_one_way_and_nodes_can_be_numbers():
    table = read("links = [[0, 1, 1]]\nevents = [{at = '500ms', from = 1, to = 0, prp = 0, one_way = true}]")
    assert table.conditions.changes == (LinkChange(0.5, "1", "0", 0.0),)


def test_an_error_in_the_table_beside_it_names_that_table(tmp_path):
    (tmp_path / "net.toml").write_text("channels = 2\nlinks = 'table.csv'")
    with pytest.raises(InputError, match=r"net\.toml, line 2: cannot read .*table\.csv"):
        load_topology(tmp_path / "net.toml")
    (tmp_path / "table.csv").write_text("from,to,prp\n\ns,a,7\n")
    with pytest.raises(InputError, match=r"table\.csv, line 3: "):
        load_topology(tmp_path / "net.toml")


EVENT = "[[events]]\nat = 1\ndies = 'r1'\n\n[[events]]\n"


@pytest.mark.parametrize(
    ("more", "line", "message"),
    [
        ("brust = 3", 6, 'unknown key "brust"; the keys here are source, channels'),
        ("\n[emulation]\nburst = 3", 7, 'unknown key "emulation"'),
        ("'a b'.c = 3", 6, 'unknown key "a b"'),
        ("source = 'x'", 6, '"x" is not a node'),
        ("source = ['s']", 6, "must be text in quotes, not a list"),
        ("no_relay = 'r1'", 6, "no_relay must be a list"),
        ("no_relay = [\n'r1',\n'r9']", 8, '"r9" is not a node'),
        ("channels = 0", 6, "channels must be a number from 1 to 16"),
        ("channels = 2.5", 6, "whole number"),
        ("channels = true", 6, "not true"),
        ("channels = 0x" + "f" * 5000, 6, "too large"),
        ("burst = nan", 6, "burst must be a number from 1 to 10,000, not nan"),
        ("delay = -1", 6, "delay must be from 0 to 10 seconds"),
        ("jitter = 20", 6, '"20ms", not 20'),
        ("jitter = 'soon'", 6, 'not "soon"'),
        ("jitter = 20ms", 6, 'not valid TOML: .*, in "jitter = 20ms"'),
        (EVENT + "at = 2", 10, "an event needs"),
        (EVENT + "at = 2\ndies = 'r2'\njoins = 'r3'", 10, "an event needs"),
        (EVENT + "at = 2\ndie = 'r2'", 12, 'unknown key "die"'),
        (EVENT + "at = 2\ndies = 'r2'\nburst = 3", 13, r"burst must come above the first \[\[events\]\]"),
        (EVENT + "at = inf\ndies = 'r2'", 11, "at must be from 0"),
        (EVENT + "at = 2\ndies = 'r1'", 12, '"r1" dies twice'),
        (EVENT + "at = 2\njoins = 'r1'", 12, "must join before it dies"),
        (EVENT + "at = 2\nfrom = 's'\nto = 'r1'\nprp = 1.5", 14, "out of range"),
        (EVENT + "at = 2\nfrom = 's'\nto = 's'\nprp = 1", 13, "two different nodes"),
        (EVENT + "at = 2\nfrom = 's'\nto = 'r1'\nprp = 1\none_way = 1", 15, "true or false"),
        (
            "events = [{at = 1, from = 's', to = 'r1', prp = 1},\n{at = 1, from = 'r1', to = 's', prp = 0}]",
            7,
            "gets two PRPs at 1 s",
        ),
    ],
)
def test_a_bad_setting_is_refused_with_its_line(more, line, message):
    with pytest.raises(InputError, match=rf"^net\.toml, line {line}: .*{message}"):
        read(LINKS + more)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LINKS.replace("0.8", "nan"), "line 4: the PRP"),
        (LINKS.replace("prp = 0.4", "pdr = 0.4"), 'line 3: unknown key "pdr"'),
        (LINKS.replace(", prp = 0.4", ""), "line 3: a link needs"),
        (LINKS.replace('"r1", "r3"', '"s", "r1"'), "line 4: .*given twice"),
        ("[[links]]\nfrom='s'\nto='a'\nprp=1\n[[links]]\nfrom='s'\nto='b'\nprp=2", "line 8: .*out of range"),
        ("links = '/dev/zero'", "line 1: /dev/zero is a pipe, socket or device"),
        ("links = []", "has no links"),
        ("channels = 2", "has no links"),
        ("links = " + "[" * 5000, "nested too deeply"),
        ("a." * 50_000 + "b = 1", "too many dots"),
        ("channels = " + "9" * 5000, "not valid TOML"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_links_and_texts_that_would_strain_the_parser(text, message):
    with pytest.raises(InputError, match=r"^net\.toml.*" + message):
        read(text)


def test_limits(monkeypatch):
    with pytest.raises(InputError, match="limit of 16 MiB"):
        read(LINKS + " " * toml_form.MAX_TOML_BYTES)
    monkeypatch.setattr(toml_form, "MAX_EVENTS", 1)
    with pytest.raises(InputError, match="line 10: there are more events than the limit"):
        read(LINKS + EVENT + "at = 2\ndies = 'r2'")


def test_a_syntax_errors_own_line_is_used_where_python_gives_it(monkeypatch):
    def fail(text):
        error = tomllib.TOMLDecodeError.__new__(tomllib.TOMLDecodeError)
        error.args, error.msg, error.lineno = ("in other words",), "Bad key", 2
        raise error

    monkeypatch.setattr(tomllib, "loads", fail)
    with pytest.raises(InputError, match='line 2: not valid TOML: Bad key, in "b"'):
        parse_topology(b"a\nb\nc", "t.toml")
