"""The commands and their parameters, as typer sees them."""

from mwncast_node.cli.main import command


def _leaves(group, words=()):
    for name, each in group.commands.items():
        if hasattr(each, "commands"):
            yield from _leaves(each, (*words, name))
        elif not each.hidden:
            yield " ".join((*words, name)), each


def _spelling(parameter):
    return parameter.opts[0] if parameter.param_type_name == "option" else parameter.name.upper()


COMMANDS = {name: {_spelling(each): each for each in leaf.params} for name, leaf in _leaves(command())}
"""By command, then by `--flag` or ARGUMENT."""
