"""Mesh networks' own data, and graph tools' files."""

import json
from pathlib import Path

import pytest

from mwncast_node.errors import InputError
from mwncast_node.planning.example import paper_example
from mwncast_node.planning.files import load_topology, parse_topology
from mwncast_node.planning.formats import graph
from mwncast_node.planning.summary import summarize

SAMPLES = sorted((Path(__file__).parents[2] / "examples" / "formats").iterdir())
each_sample = pytest.mark.parametrize("path", SAMPLES, ids=[path.name for path in SAMPLES])


def read(content, **options):
    text = content if isinstance(content, str) else json.dumps(content)
    return parse_topology(text.encode(), "mesh", **options)


def links(content):
    return {f"{a}>{b}": round(prp, 3) for (a, b), prp in read(content).links.items()}


def netjson(*costs, metric="ETX", protocol="OLSR", **more):
    listed = [{"source": "s", "target": f"r{at}", "cost": cost, **more} for at, cost in enumerate(costs)]
    return {"type": "NetworkGraph", "protocol": protocol, "metric": metric, "links": listed}


def graphml(body, keys='<key id="k" for="edge" attr.name="prp"/>', default="directed"):
    return f'<graphml>{keys}\n<graph edgedefault="{default}">\n{body}</graph></graphml>'


def edge(source, target, prp, more=""):
    return f'<edge source="{source}" target="{target}" {more}><data key="k">{prp}</data></edge>\n'


@each_sample
def test_the_papers_example_in_every_form(path, caplog):
    table, paper = load_topology(path), paper_example()
    assert round(summarize(table, 2, "optimal").plan.capacity, 3) == 0.602
    names = dict(zip((table.source, *table.receivers), (paper.source, *paper.receivers), strict=True))
    renamed = {(names[a], names[b]): prp for (a, b), prp in table.links.items()}
    assert renamed == pytest.approx(paper.links, abs=0.001)
    assert not caplog.records


@each_sample
def test_a_form_is_told_by_its_content_however_it_was_saved(path):
    text, clean = path.read_text(), load_topology(path)
    ways = [text.replace("\n", "\r\n"), text.replace("\n", "\r"), f"\n\n{text}", f"```\n{text}```\n"]
    ways += [text.replace("\t", "   "), f"HTTP/1.1 200 OK\r\nContent-Type: text/plain\r\n\r\n{text}"]
    ways += [f"{title}\n{text}" for title in ("// May", "$ cat mesh") if path.suffix == ".json"]
    for data in (*(way.encode() for way in ways), text.encode("utf-16"), text.encode("utf-8-sig")):
        assert parse_topology(data, "standard input") == parse_topology(data, "wrong.csv") == clean


@each_sample
def test_toml_can_take_its_links_from_any_form(path):
    table = parse_topology(f'links = "{path.name}"\nburst = 3'.encode(), str(path.with_name("day.toml")))
    assert (table.links, table.conditions.burst) == (load_topology(path).links, 3)


def test_a_source_plans_from_one_form_and_nodes_emulate_another(daemons):
    folder = SAMPLES[0].parent
    emulate = "--emulate", folder / "paper.graphml"
    nodes = [daemons.relay(name, *emulate) for name in ("r1", "r2", "r3")]
    sent = daemons.source(__file__, "--topology", folder / "meshviewer.json", "--no-adapt", *emulate).result()
    assert round(sent["capacity"], 3) == 0.602 and all(node.result()["ok"] for node in nodes)


@pytest.mark.parametrize(
    "content",
    [
        "Table: Links\nLocal IP\tRemote IP\tHyst.\tLQ\tNLQ\tCost\na\tb\t0.00\t0.200\t0.900\t5.556\n",
        "Table: Topology\nDest. IP\tLast hop IP\tLQ\tNLQ\tCost\nb\ta\t0.200\t0.900\t5.556\n",
        "Dest. IP\tLast hop IP\tLQ\tNLQ\tCost\nb\ta\t0.200\t0.900\t5.556\n",
        "from,to,nlq,lq,etx\na,b,0.9,0.2,5.556\n",
        {"links": [{"localIP": "a", "remoteIP": "b", "linkQuality": 0.2, "neighborLinkQuality": 0.9}]},
        {
            "topology": [
                {"lastHopIP": "a", "destinationIP": "b", "linkQuality": 0.2, "neighborLinkQuality": 0.9}
            ]
        },
        {"links": [{"source": "a", "target": "b", "source_tq": 0.9, "target_tq": 0.2}]},
        {
            "vis": [
                {"primary": "a", "neighbors": [{"neighbor": "b2", "metric": "1.111"}]},
                {"primary": "b", "secondary": ["b2"], "neighbors": [{"neighbor": "a", "metric": "5.000"}]},
            ]
        },
        '{ "primary" : "a" }\n{ "router" : "a", "neighbor" : "b2", "label" : "1.111" }\n'
        '{ "router" : "a", "gateway" : "c", "label" : "TT" }\n{ "primary" : "b" }\n'
        '{ "secondary" : "b2", "of" : "b" }\n{ "router" : "b2", "neighbor" : "a", "label" : "5.000" }\n',
        "digraph { a -> b [prp=0.9]; b -> a [prp=0.2] }",
        graphml(edge("a", "b", 0.9) + edge("b", "a", 0.2)),
        {
            "directed": True,
            "links": [
                {"source": "a", "target": "b", "loss": 0.1},
                {"source": "b", "target": "a", "loss": 0.8},
            ],
        },
        [["a", "b", 0.9], ["b", "a", "20%"]],
    ],
)
def test_directions(content):
    assert links(content) == {"a>b": 0.9, "b>a": 0.2}
    assert (read(content).source, read(content).receivers) == ("a", ("b",))


@pytest.mark.parametrize("order", [1, -1])
def test_each_direction_of_an_olsr_link_comes_from_the_end_that_measured_it(order):
    rows = ["a,b,0.2,0.95\n", "b,a,0.9,0.3\n"][::order]
    assert links("from,to,lq,nlq\n" + "".join(rows)) == {"a>b": 0.9, "b>a": 0.2}


def test_lq_alone_and_older_names_keep_their_meaning():
    assert links("from,to,lq\na,b,0.2\nb,a,0.9") == {"a>b": 0.2, "b>a": 0.9}
    assert links("from,to,quality,lost,etx,tq\na,b,0.7,12,9,3")["a>b"] == 0.7
    for title in (
        "Table: Links",
        "[draft] {May}",
        "<!-- lab -->",
        "graph of the lab",
        '{"site": "lab", "rooms": [1]}',
    ):
        assert links(f"{title}\nfrom,to,prp\na,b,0.7")["a>b"] == 0.7


@pytest.mark.parametrize(
    ("content", "prps"),
    [
        (netjson(1024, 4096, 4194304), [1, 0.5, 0]),
        (netjson(4) | {"type": None}, [0.5]),
        (netjson(102, 4096), [1, 0.5]),
        (netjson(0.1, 4, 2500.5), [1, 0.5, 0.02]),
        (netjson(1, 4, metric="etx_ff", protocol="static"), [1, 0.5]),
        (netjson(1.0, 4.0, metric="TQ", protocol="batman-adv"), [1, 0.25]),
        (netjson(7, metric=None, properties={"pdr": 0.5}), [0.5]),
        ({"type": "NetworkCollection", "collection": [{"type": "DeviceConfiguration"}, netjson(4)]}, [0.5]),
        ("from,to,ETX\ns,r0,1\ns,r1,4\ns,r2,INFINITE", [1, 0.5, 0]),
        ("from,to,etx\ns,r0,1024\ns,r1,4096", [1, 0.5]),
        ("etx,s,r0,r1\ns,0,1,4", [1, 0.5]),
        ("from,to,tq\ns,r0,1\ns,r1,0.2", [1, 0.2]),
        ("from,to,tq\ns,r0,1\ns,r1,204", [1 / 255, 0.8]),
        ("from,to,TQ (%)\ns,r0,1\ns,r1,80", [0.01, 0.8]),
        ("graph { s -- r0 [weight=1, etx=4] }", [0.5]),
        ("graph { s -- r0 [weight=0.5, label=wifi] }", [0.5]),
        ('graph { s -- r0 [weight=1, label="70%"] }', [0.7]),
    ],
)
def test_scales(content, prps, caplog):
    table = read(content)
    assert [table.prp("s", f"r{at}") for at in range(len(prps))] == pytest.approx(prps, abs=1e-4)
    assert all(table.prp(b, a) == prp for (a, b), prp in table.links.items()) and not caplog.records


def test_a_doubtful_scale_gives_a_warning(caplog):
    assert links("from,to,tq\ns,a,51")["s>a"] == 0.2 and "TQ was taken as of 255" in caplog.text
    assert links("from,to,etx\ns,a,400")["s>a"] == 0.05 and "the best link's ETX is 400" in caplog.text


@pytest.mark.parametrize(
    "name",
    ["lost", "Losses", "dropped", "pkt_loss", "fraction lost", "ping loss", "FER", "Verlustrate", "loss_5m"],
)
def test_a_column_of_losses_is_read_as_loss(name):
    assert links(f"from,to,{name}\ns,a,0.05")["s>a"] == 0.95


def test_losses_in_other_places_and_words_that_only_look_like_them(caplog):
    assert links("lost,s,a\ns,,0.05")["s>a"] == links("to,note,from,lost %\na,x,s,5")["s>a"] == 0.95
    assert not caplog.records
    assert links("von,nach,Verlust\ns,a,0.05")["s>a"] == 0.95 and "as from, to and loss" in caplog.text
    for name in ("1-loss", "lossless", "not lost", "error-free"):
        assert links(f"from,to,{name}\ns,a,0.05")["s>a"] == 0.05


def test_meshviewer_names_parallel_links_and_offline_routers():
    hosts = ["hall", "twin", "twin", "1", "\x1b[2J", "x" * 200, None, "alone", "gone"]
    nodes = [
        {"node_id": str(at), "hostname": name, "is_online": name != "gone"} for at, name in enumerate(hosts)
    ]
    listed = [{"source": "0", "target": str(at), "source_tq": 51, "target_tq": 255} for at in range(1, 7)]
    mesh = {
        "nodes": nodes,
        "links": [*listed, {"source": "1", "target": "0", "source_tq": 102, "target_tq": 204}],
    }
    table = read(mesh)
    assert (table.source, table.receivers) == ("hall", (*"123456", "alone"))
    assert (table.prp("hall", "1"), table.prp("1", "hall"), table.prp("hall", "2")) == (0.8, 1, 0.2)
    assert read(mesh, source="7").source == read(mesh, source="alone").source == "alone"


@pytest.mark.parametrize(
    "content",
    [
        "Table: Links\nLocal IP\tRemote IP\tLQ\tNLQ\ns\ta3\t1\t1\n\n"
        "Table: MID\nIP address\tAliases\na\ta2;a3\n",
        {
            "links": [{"localIP": "s", "remoteIP": "a3", "linkQuality": 1, "neighborLinkQuality": 1}],
            "mid": [{"main": {"ipAddress": "a"}, "aliases": [{"ipAddress": "a3"}]}],
        },
        netjson(1, target="a3") | {"nodes": [{"id": "a", "local_addresses": ["a2", "a3"]}]},
    ],
)
def test_a_router_with_several_addresses_is_one_node(content):
    assert read(content).receivers == ("a",) and read(content, source="a3").source == "a"


def test_node_link_by_id_and_by_index():
    link = [{"source": 1, "target": 0, "value": 0.5}]
    assert read({"nodes": [{"id": 1}, {"id": 0}], "links": link}).source == "1"
    assert read({"nodes": [{"name": "a"}, {"name": "b"}], "links": link}).source == "b"
    assert read({"edges": [{"source": [0, 1], "target": {"id": "x"}, "p": 1}]}).links.keys() >= {("0,1", "x")}
    assert links([{"src": "a", "dst": "b", "pdr": 0.5}])["a>b"] == 0.5


def test_graphml_defaults_names_and_encodings():
    keys = '<key id="k" for="edge" attr.name="PDR"><default>0.5</default></key><key id="v" attr.name="name"/>'
    nodes = '<node id="n0"><data key="v">café &amp; bar</data></node><node id="idle"/><node id="n1">'
    nodes += (
        '<data key="g"><y:Shape xmlns:y="y"><y:NodeLabel>roof<y:Model/></y:NodeLabel></y:Shape></data></node>'
    )
    edges = '<edge source="n0" target="n1"/>' + edge("n1", "c", 0.9, 'directed="true"') + edge("c", "n1", 0.1)
    text = graphml(nodes + edges, keys, "undirected")
    table = parse_topology(f'<?xml version="1.0" encoding="ISO-8859-1"?>{text}'.encode("latin-1"), "g")
    assert table == read(f'<?xml version="1.0" encoding="utf-16"?>{text}')
    assert (table.source, table.receivers) == ("café & bar", ("roof", "c", "idle"))
    assert (table.prp("roof", "café & bar"), table.prp("roof", "c"), table.prp("c", "roof")) == (
        0.5,
        0.9,
        0.1,
    )


def test_the_dot_language():
    table = read(r"""/* a -> b */ STRICT DiGraph "the {lab}" {
        # 1 "lab.gv"
        rankdir=LR; node [shape=box, label=<<b>x</b>>]; edge [prp=.5]
        s:out:n -> a -> "b \"2\"" // -> c
        subgraph cluster { edge [prp="90%"] s -> { c d } }
        s->é; s -> "node" + "1", -1.5 [color=red][prp=7e-1;]
        idle
    }""")
    expected = {"a": 0.5, 'b "2"': 0, "c": 0.9, "d": 0.9, "é": 0.5, "node1": 0.7, "-1.5": 0.7, "idle": 0}
    assert {node: table.prp("s", node) for node in table.receivers} == expected
    assert table.prp("a", 'b "2"') == 0.5 and links("graph{1--2[p=1]}") == {"1>2": 1, "2>1": 1}


ENTITY = '<!DOCTYPE graphml [<!ENTITY a "0.5">]>' + graphml(edge("s", "a", "&a;"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"routers": [], "version": 2}, 'JSON of an unknown form with the keys "routers", "version"'),
        ({"type": "NetworkRoutes", "links": [{"href": "x"}]}, "JSON of an unknown form"),
        ('<?xml version="1.0"?>\n<gexf/>', 'line 2: this is XML of an unknown form, "gexf"'),
        ("<!DOCTYPE html>\n<p>404", 'XML of an unknown form, "html"'),
        ("graph [\n  node [\n id 0\n ]\n]", "is GML"),
        ("links:\n- from: s\n  to: a\n  prp: 0.5\n", "is YAML"),
        ('*Vertices 2\n1 "s"\n2 "a"\n', "is in an unknown form"),
        ('{\n"links": [,]}', 'line 2: not valid JSON: .* before ",]}"'),
        (netjson(), "has no links"),
        (netjson(5, metric="airtime"), 'metric "airtime" says nothing of packet loss'),
        (netjson(1, 0.5, protocol="babel"), 'item 2 of links: the ETX "0.5" is not a number of 1 or more'),
        (netjson(None), "item 1 of links: the cost is missing"),
        (netjson(float("nan")), 'the cost "nan" is not'),
        (netjson(1, target="\ud800"), "not valid Unicode"),
        (netjson(1) | {"nodes": 3}, "nodes must be a list"),
        ({"type": "NetworkCollection", "collection": [netjson(1)] * 2}, "one NetworkGraph, and holds 2"),
        ([{"source": "s", "target": "a", "rssi": -70}], 'no prp, .* they have "rssi"'),
        ([{"source": "s", "target": "a", "pdr": 1, "prr": 1}], '"pdr" and "prr" could each be'),
        ([["s", "a", 1], ["s"]], 'item 2 of links needs "from" and "to"'),
        ("from,to,tq\ns,a,0.5\ns,b,200", 'line 3: the TQ "200" is not'),
        ("from,to,tq\ns,a,256", 'line 2: the TQ "256" is not'),
        ("from,to,lq,nlq\ns,a,1", "line 2: the PRP is missing"),
        ("Table: Links\nLocal IP\tRemote IP\tLQ\tNLQ\ns\ta\t1", "line 3: the row needs"),
        (graphml(edge("s", "a", 1) + edge("s", "b", 70)), 'line 4: the PRP "70" is out of range'),
        (graphml("<node>"), "line 3: not valid XML: mismatched tag"),
        (graphml("<hyperedge/>"), "line 3: a hyperedge"),
        (ENTITY, "DOCTYPE with declarations"),
        ("graph {\ns -- a [prp=1]\ns -- b }", "line 3: the PRP is missing"),
        ("graph {\ns -- [prp=1] }", r'line 2: not valid DOT: expected a node, and found "\["'),
        ("graph { s -- a [prp=1] } graph {}", "expected the end of the file"),
        ('digraph { s -> a [label="1.016"]; s -> c [label="TT"] }', "use -f jsondoc"),
    ],
)
def test_a_bad_file_is_refused_with_its_place_and_cause(content, message):
    with pytest.raises(InputError, match=f"^mesh.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: '{"a":' * 100_000, "nested too deeply"),
        (lambda: "[" * 100_000, "nested too deeply"),
        (lambda: "<graphml>" * 100_000, "nested too deeply"),
        (lambda: "graph" + "{" * 100_000, "nested too deeply"),
        (lambda: "[" + "{}," * 1_000_000, "more objects and lists than"),
        (lambda: '{"a":' + "9" * 100_000 + "}", "too many digits"),
        (lambda: '{"a":"' + "x" * (16 << 20), "limit of 16 MiB"),
        (lambda: "<graphml>" + "x" * (16 << 20), "limit of 16 MiB"),
        (lambda: "graph {" + ";" * (2 << 20), "limit of 2 MiB"),
        (lambda: "Table: Links\nLocal IP" + "\n" * 600_000 + "x", "more lines than"),
        (lambda: json.dumps({"nodes": [0] * 5000, "links": []}), "more nodes than"),
        (lambda: "graph { edge [a=1 b=1 c=1] a" + " -- a" * 900 + "}", "more values in all than"),
        (lambda: "graph {" + '"\\"' + "/* <" * 500_000, "not valid DOT"),
        (lambda: "graph { a--b [" + "".join(f"k{n}=1 " for n in range(300)) + "]}", "more attributes than"),
        (lambda: "graph {{0} -- {0}}".replace("0", " ".join(map(str, range(3000)))), "more edges than"),
        (lambda: "graph { a--b [p=1] " + " ".join(map(str, range(4095))) + "}", "more nodes than"),
    ],
)
def test_limits(make, message, monkeypatch):
    monkeypatch.setattr(graph, "MAX_EDGES", 1000)
    monkeypatch.setattr(graph, "MAX_VALUES", 2000)
    with pytest.raises(InputError, match=message):
        read(make())
