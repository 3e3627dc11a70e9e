"""JSON whose shape has yet to be checked."""

import json
from collections.abc import Iterator
from typing import Any

from mwncast_node.planning.formats.collector import FieldError, quoted

MAX_CONTAINERS = 1_000_000
"""Objects and lists. Each takes far more memory than its text."""

Record = dict[str, Any]


def parse_json(text: str, one_a_line: bool = False) -> Any:
    if text.count("{") + text.count("[") > MAX_CONTAINERS:
        raise FieldError(f"there are more objects and lists than the limit of {MAX_CONTAINERS:,}")
    if one_a_line:
        text = "[" + text.rstrip().replace("}\n", "},\n") + "]"
    try:
        return json.loads(text)
    except RecursionError:
        raise FieldError("not valid JSON for a topology: nested too deeply") from None
    except json.JSONDecodeError as error:
        near = text[error.pos : error.pos + 30].partition("\n")[0]
        where = f"before {quoted(near)}" if near else "at the end"
        raise FieldError(f"not valid JSON: {error.msg.removesuffix(' at')}, {where}", error.lineno) from None
    except ValueError:
        raise FieldError("not valid JSON for a topology: a number has too many digits") from None


def items(holder: Record, key: str) -> list[Any]:
    """A list that may be absent or null."""
    found = holder.get(key)
    if not isinstance(found, list | None):
        raise FieldError(f"{key} must be a list")
    return found or []


def records(holder: Record, key: str) -> Iterator[tuple[str, Record]]:
    """Each object of a list, with its place for messages."""
    for number, item in enumerate(items(holder, key), 1):
        if not isinstance(item, dict):
            raise FieldError(f"item {number} of {key} must be an object")
        yield f"item {number} of {key}", item


def text_of(value: object) -> str:
    """A number or a string as a table's cell would have it. Anything else is an empty cell."""
    return str(value) if isinstance(value, str | int | float) else ""


def cell(record: Record, key: str) -> str:
    return text_of(record.get(key))


def cells(record: Record) -> dict[str, str]:
    return {key: text for key, value in record.items() if (text := text_of(value))}
