"""An outcome as report.html, one page that needs nothing else, and as report.json."""

import json
from dataclasses import asdict
from pathlib import Path
from unicodedata import east_asian_width

from jinja2 import Environment, PackageLoader, StrictUndefined

from mwncast_node import __version__
from mwncast_node.errors import TransferError
from mwncast_node.lab.testbed import charts
from mwncast_node.lab.testbed.nodes import REPORT_HTML, REPORT_JSON
from mwncast_node.lab.testbed.outcome import RunOutcome
from mwncast_node.text import printable, si


def write_report(outcome: RunOutcome, folder: Path) -> Path:
    try:
        (folder / REPORT_JSON).write_text(json.dumps(asdict(outcome)) + "\n")
        (folder / REPORT_HTML).write_text(render(outcome), encoding="utf-8")
    except OSError as error:
        raise TransferError(f"cannot write the report in {folder}: {error.strerror}") from None
    return folder / REPORT_HTML


def render(outcome: RunOutcome) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, ""),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        si=si,
        text=printable,
        short=_short,
        percent=lambda value, digits=1: f"{value:.{digits}%}",
        fixed=lambda value, digits=3: f"{value:.{digits}f}",
        count=lambda value: f"{value:,.0f}",
        tick=lambda value: f"{value / 1000:g}k" if value >= 1000 else f"{value:g}",
    )
    return environment.get_template("report.html.j2").render(run=outcome, charts=charts, version=__version__)


def _short(name: str, max_width: int = 18) -> str:
    """SVG text neither wraps nor clips, so a label is cut here. The whole name shows on hovering."""
    name, used = printable(name), 0
    for at, character in enumerate(name):
        used += 2 if east_asian_width(character) in "WF" or character in "MWmw@%" else 1
        if used > max_width:
            return name[: at - 1] + "…"
    return name
