"""The `mwncast` command, and the one place where expected errors become a line of advice."""

import sys
from typing import Annotated

import typer

from mwncast_node import __version__
from mwncast_node.cli import analyze, doctor, nodes, plan, simulate, testbed
from mwncast_node.errors import InputError, MwncastError
from mwncast_node.text import printable

app = typer.Typer(
    help="Send files and live streams to many receivers over lossy multicast.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"mwncast {__version__}")
        raise typer.Exit


@app.callback()
def options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    """Nothing applies to every command."""


app.command()(nodes.source)
app.command("relay", help="Receive, and relay to other nodes when the source asks.")(nodes.listener)
app.command("receiver", help="Receive what a source sends.")(nodes.listener)
app.add_typer(testbed.commands)
app.add_typer(plan.commands)
app.command()(analyze.analyze)
app.add_typer(simulate.commands)
app.command()(nodes.keygen)
app.add_typer(doctor.commands)


def main() -> None:
    try:
        app(prog_name="mwncast")
    except MwncastError as error:
        print(f"mwncast: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
