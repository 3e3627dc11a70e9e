"""docs/api.md is run as it stands, but for the port."""

import re
from pathlib import Path

import pytest

import mwncast_node

PAGE = (Path(__file__).parents[2] / "docs" / "api.md").read_text()
EXAMPLES = re.findall(r"```python\n(.*?)```\n\n```text\n(.*?)```", PAGE, re.DOTALL)


@pytest.mark.parametrize(("code", "output"), EXAMPLES, ids=range(len(EXAMPLES)))
def test_an_example_prints_what_the_page_says(code, output, daemons, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(code.replace("port=7750", f"port={daemons.port}"), {"__name__": "__main__"})
    assert capsys.readouterr().out == output


def test_every_example_has_its_output():
    assert len(EXAMPLES) == PAGE.count("```python") > 0


def test_the_first_table_lists_just_the_public_names():
    table = PAGE[PAGE.index("| For |") : PAGE.index("\n## ")]
    assert sorted(re.findall(r"`(\w+)`", table)) == sorted(mwncast_node.__all__)
