"""The `mwncast` command, and the one place where expected errors become a line of advice."""

import sys

import typer

from mwncast_node.errors import InputError, MwncastError
from mwncast_node.text import printable

app = typer.Typer(
    help="Send files and live streams to many receivers over lossy multicast.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


@app.callback()
def options() -> None:
    pass


def main() -> None:
    try:
        app(prog_name="mwncast")
    except MwncastError as error:
        print(f"mwncast: {printable(str(error))}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
