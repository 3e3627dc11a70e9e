import os

import pytest

from mwncast_node.errors import InputError
from mwncast_node.planning.example import paper_example
from mwncast_node.planning.files import load_topology, parse_topology
from mwncast_node.planning.formats import collector, tables
from mwncast_node.planning.formats.encoding import MAX_BYTES
from mwncast_node.planning.model import MAX_NODES

HEADER = "from,to,prp\n"
BODY = "s,r1,0.7\ns,r2,0.9\ns,r3,0.4\nr1,r3,0.9\nr2,r3,0.8\n"
LIST = HEADER + BODY
MATRIX = ",s,r1,r2,r3\ns,,0.7,0.9,0.4\nr1,,,,0.9\nr2,,,,0.8\n"
ROWS = [line.split(",") for line in BODY.split()]


def read(text, encoding="utf-8", **options):
    return parse_topology(text.encode(encoding), "links.csv", **options)


def refusal(text, encoding="utf-8"):
    with pytest.raises(InputError) as caught:
        read(text, encoding)
    return str(caught.value)


def rows(pattern):
    return "".join(
        pattern.format(a=a, b=b, p=p, pct=round(100 * float(p)), loss=round(1 - float(p), 1), n=n) + "\n"
        for n, (a, b, p) in enumerate(ROWS)
    )


SAVED = {
    "clean": lambda text: text,
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": lambda text: text.replace(",", "\t").replace(".", ","),
    "spaces around cells": lambda text: text.replace(",", " ,  "),
    "all quoted": lambda text: "\n".join('"' + line.replace(",", '","') + '"' for line in text.split()),
    "title": lambda text: 'Links, as measured in 2024\n"Exported",2024-05-01\nRows,5\n,,\n\n' + text,
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "blank rows": lambda text: "\n" + text.replace("\n", "\n\n , ,\n  \n"),
    "comments": lambda text: "# from the lab to the yard, by PRP\n" + text + "# s,r9,0.5\n#s,r8,0.5\n",
    "empty columns around": lambda text: "".join(f",{line},,\n" for line in text.split()),
    "code fence": lambda text: f"```csv\n{text}```\n",
    "markdown": lambda text: "".join(f"| {line.replace(',', ' | ')} |\n" for line in text.split()).replace(
        "\n", "\n|---|---|--:|\n", 1
    ),
    "exponents": lambda text: text.replace("0.7", "7.0E-01").replace("0.9", ".9"),
    "percent signs": lambda text: text.replace("0.7", "70%").replace("0.4", "40\xa0%"),
    "full-width digits": lambda text: text.replace("0.7", "０．７"),
    "no last line end": lambda text: text.rstrip(),
}


@pytest.mark.parametrize("form", [LIST, MATRIX, BODY], ids=["list", "matrix", "no header"])
@pytest.mark.parametrize("way", SAVED)
def test_any_form_saved_in_any_way(form, way, caplog):
    assert read(SAVED[way](form)) == paper_example()
    assert not caplog.records


@pytest.mark.parametrize(
    "text",
    [
        " Source , TARGET , PDR \n" + BODY,
        "From Node,to_node_id,Packet delivery ratio\n" + BODY,
        "# tx,rx,prr\n" + BODY,
        "# src dst pdr\n" + rows("{a}   {b} {p}"),
        "prp,to,from\n" + rows("{p},{b},{a}"),
        ",src,dst,weight,pdr,note\n" + rows('{n},{a},{b},3,{p},"a, b"'),
        "from,to,PRP (%)\n" + rows("{a},{b},{pct}"),
        'from,to,"pdr\nin percent"\n' + rows("{a},{b},{pct}"),
        "from,to,prp\n,,%\n" + rows("{a},{b},{pct}"),
        "from,to,prp\n" + rows('{a},{b},"{p}"').replace(".", ","),
        "from,to,packet loss\n" + rows("{a},{b},{loss}"),
        "from,to,prp\n" + rows("{a},{b},{p},a note with no header"),
        LIST + LIST + "s,s,1\n",
        "PRP %,r1,r2,r3\ns,70,90,40\nr1,-,0,90\nr2,0,x,80\n",
        "from\\to,r1,r2,r3,Remarks\ns,0.7,0.9,0.4,checked\nr1,NaN,-,0.9\nr2,,1,0.8\n",
        ",Receivers,,,\nKnoten,s,r1,r2,r3\ns,1\nr1,0.7,1\nr2,0.9,0,1\nr3,0.4,0.9,0.8,1\n",
    ],
)
def test_other_headers_and_shapes(text, caplog):
    assert read(text) == paper_example()
    assert not caplog.records


@pytest.mark.parametrize(
    "text",
    [
        "from,to,prp\n0,1,0.7\n0,2,1\n",
        "0,1,0.7\n0,2,1\n",
        "u,v,w\n0,1,0.7\n0,2,1\n",
        ",1,2\n0,0.7,1\n",
        "node,1,2\n0,0.7,1\n",
        ",0,1,2\n0,0,0.7,1\n1,0.7,0,0\n2,1,0,0\n",
    ],
)
def test_numbered_nodes_do_not_confuse_the_forms(text):
    table = read(text)
    assert (table.source, table.receivers) == ("0", ("1", "2"))
    assert table.links == {("0", "1"): 0.7, ("1", "0"): 0.7, ("0", "2"): 1, ("2", "0"): 1}


def test_a_matrix_header_may_be_in_another_case_unless_case_tells_nodes_apart(caplog):
    assert read("KNOTEN,S,R1,R2,R3\ns,1\nr1,0.7,1\nr2,0.9,0,1\nr3,0.4,0.9,0.8,1\n") == paper_example()
    assert not caplog.records
    assert read(",a,A\ns,0.5,0.6\na,,0.7\n").prp("a", "A") == 0.7
    assert read(",aB,Ab\ns,0.5,0.6\nab,,0.7\n").receivers == ("aB", "Ab", "ab")


def test_nodes_may_be_named_like_columns_or_comments():
    table = read(",source,relay,receiver\nsource,,0.9,0.2\nrelay,,,0.8\n")
    assert (table.source, table.prp("relay", "receiver")) == ("source", 0.8)
    assert read(HEADER + "s,a,0.5\n#1,a,0.9\ns,#1,0.8\n").prp("#1", "a") == 0.9
    assert read(HEADER + "#0,#1,0.8\n").source == "#0"


def test_a_listed_reverse_keeps_its_own_value_even_if_zero():
    table = read(HEADER + "s,a,0.9\na,s,0.2\nb,s,0\ns,b,0.5\nc,s,0.3\nd,s,0\n")
    assert [table.prp("s", node) for node in table.receivers] == [0.9, 0.5, 0.3, 0]
    assert [table.prp(node, "s") for node in table.receivers] == [0.2, 0, 0.3, 0]


def test_the_source_can_be_chosen():
    assert read(LIST, source="r2").receivers == ("s", "r1", "r3")
    with pytest.raises(InputError, match='no node "r9" to be the source, only s, r1'):
        read(LIST, source="r9")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "marked utf-16-be"]
)
def test_names_in_any_script_and_unicode_encoding(encoding):
    text = HEADER + "Küche,Москва,0.5\nKu\u0308che,東京,0.6\nKüche,القاهرة,0.7\nKüche,👩‍🎨,1\n"
    table = read("\ufeff" * encoding.startswith("marked") + text, encoding.split()[-1])
    assert (table.source, table.receivers) == ("Küche", ("Москва", "東京", "القاهرة", "👩‍🎨"))


def test_western_names_are_read_from_windows_1252_with_a_warning(caplog):
    table = read("from;to;prp\nBüro;Größe’s;70\xa0%\n", "cp1252")
    assert table.prp("Büro", "Größe’s") == 0.7
    assert "Windows-1252: Büro" in caplog.text


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Москва", "cp1251"), ("У1", "cp1251"), ("東京", "cp932"), ("北京", "gbk"), ("Łódź", "cp1250")],
)
def test_other_code_pages_matter_only_in_names_and_can_be_declared(name, encoding):
    text = f"{HEADER}s,{name},0.5\n"
    assert "line 2: a name is not UTF-8" in refusal(text, encoding)
    assert read(f"# encoding: {encoding}\n{text}", encoding).receivers == (name,)
    assert read(f"{name}\nfrom,to,prp,note\n" + rows("{a},{b},{p}," + name), encoding) == paper_example()


def test_guesses_give_warnings(caplog):
    assert read("von;nach;Rate\n" + BODY.replace(",", ";")) == paper_example()
    assert '"von", "nach", "Rate" were taken as from, to and prp' in caplog.text
    assert "R1" in read(LIST + "R1,r2,0.5\n").receivers
    assert '"r1" and "R1"' in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LIST + "s,x,1.2", 'line 7: the PRP "1.2" is out of range'),
        (LIST + "s,x,-0.1", "line 7: the PRP .* is out of range"),
        (LIST + "s,x,70", "line 7: .*put % after it"),
        (LIST + "s,x,101%", "line 7: .*from 0% to 100%"),
        (LIST + "s,x,1e999", "line 7: .*out of range"),
        (LIST + "s,x,NaN", 'line 7: the PRP "NaN" is not a number'),
        (LIST + "s,x,0_1", "line 7: .*not a number"),
        (LIST + "s,x,", "line 7: the PRP is missing"),
        (LIST + "s,x", "line 7: the PRP is missing"),
        (LIST + "s,,0.5", "line 7: a node's name is missing"),
        (LIST + "s,x,0,7", "line 7: the row has more cells than the header"),
        ("from,to,prp,\ns,x,0,7,\n", "line 2: the row has more cells than the header"),
        (LIST + 's,"x,0.5\ns,y,0.5\n', "line 7: a quote is left open"),
        (LIST + "s,x\0y,0.5", "line 7: .*NUL"),
        (LIST + f"s,{'é' * 65},0.5", "line 7: .*limit of 128 bytes"),
        ("title\n\n" + LIST + '\n"a\nb",s,1\ns,r1,0.6', "line 12: .*given twice, with PRP 0.7 and now 0.6"),
        ("s,x,NaN\n" + BODY, "line 1: .*not a number"),
        ("s,x,good\n" + BODY, "line 1: .*not a number"),
        ("s,x\n" + BODY, "line 1: this row is neither"),
        ("from,to,prp (%)\n" + BODY, "line 1: the header says percent, but no value is above 1"),
        ("from,to\ns,a\n", "line 1: the header has no prp column"),
        ("from,to,rssi,snr\ns,a,-70,3\n", "line 1: the header has no prp column"),
        ("from,to,pdr,prr\ns,a,1,1\n", 'line 1: the columns "pdr" and "prr" could each be'),
        (MATRIX + "r3,,2", 'line 5: under "r1", the PRP "2" is out of range'),
        (MATRIX + "r3,,,,,0.5", "line 5: .*column 6, which names no receiver"),
        (MATRIX + "s,,0.6", "line 5: .*given twice"),
        ("0,0.7,0.9\n0.7,0,0\n0.9,0,0\n", "line 1: this row is neither"),
        ("Dear diary\nit rained.\n", "found no table of links"),
        (HEADER, "has no links"),
        (" \n", "is empty"),
        ("PK\x03\x04", "save the sheet as CSV"),
        ("# encoding: klingon\n" + LIST, "no text encoding called klingon"),
        ("# encoding: ascii\né" + LIST, "marked as ascii, but"),
    ],
)
def test_a_bad_table_is_refused_with_its_place_and_cause(text, message):
    with pytest.raises(InputError, match=r"^links\.csv.*" + message):
        read(text)


def test_limits(monkeypatch):
    star = HEADER + "".join(f"s,n{at},1\n" for at in range(1, MAX_NODES))
    assert len(read(star).receivers) == MAX_NODES - 1
    assert "line 4097: there are more nodes than the limit of 4,096" in refusal(star + "s,last,1")
    assert "more lines than" in refusal(LIST + "\n" * tables.MAX_LINES)
    assert "line 7: the line is over the limit" in refusal(LIST + "," * (2 << 20))
    assert "line 7: a cell is far too long" in refusal(LIST + '"' + "s,x,1\n" * 30_000)
    monkeypatch.setattr(collector, "MAX_LINKS", 4)
    assert "line 6: there are more links than the limit of 4" in refusal(LIST)


def test_what_is_not_a_plain_file_is_refused_unopened(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(tmp_path / "huge", "wb") as huge:
        huge.truncate(MAX_BYTES + 1)
    for path, message in [
        (tmp_path / "pipe", "a pipe, socket or device"),
        ("/dev/zero", "a pipe, socket or device"),
        (tmp_path, "a folder"),
        (tmp_path / "absent", "No such file"),
        (tmp_path / "huge", "over the limit of 64 MiB"),
        ("a\0b", "cannot be a file's name"),
    ]:
        with pytest.raises(InputError, match=message):
            load_topology(path)
