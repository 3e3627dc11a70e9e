"""Where a table starts in a file, what separates its cells, and what its columns mean."""

import csv
import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

from mwncast_node.errors import InputError
from mwncast_node.planning.formats.collector import FieldError, normalize_name, number_in
from mwncast_node.planning.formats.columns import (
    ROLES,
    candidates,
    measure_of,
    mentions_loss,
    nlq_beside,
    only,
    word,
)
from mwncast_node.planning.formats.measures import Measure

HEADER_WITHIN = 100
"""Rows. Anything above the header is a title."""
MAX_LINE = 1 << 20
SAMPLE = 5
"""Rows that are looked at below a possible header."""
NO_LINK = frozenset(("", "-", "--", "–", "—"))

_CORNER = "|(?:from|senders?|source|src|tx)?(?:to|receivers?|target|dst|rx)?|nodes?|names?|id|prp|pdr"
_FRACTION = re.compile(r"0[.,]\d+|[\d.,]{1,20} ?%")
"""A cell like this is a PRP and not a name, so a row that has one where a name belongs is not a header."""

Row = list[str]


@dataclass(frozen=True)
class Layout:
    delimiter: str
    line: int
    """The rows that start after this line are the data."""
    header: Row
    columns: tuple[int, int, int] | None = None
    """An edge list's sender, receiver and PRP. None for a matrix."""
    left: int = 0
    """The column of a matrix's senders."""
    guessed: bool = False
    """The header did not say which column is which."""

    @property
    def label(self) -> str:
        """The header's cell that describes the numbers."""
        return self.header[self.columns[2] if self.columns else self.left] if self.header else ""

    @property
    def measure(self) -> Measure:
        guess = Measure.LOSS if self.guessed and mentions_loss(self.label) else Measure.PRP
        return measure_of(self.label) or guess

    @property
    def nlq(self) -> int | None:
        """The column of NLQ, in a table of OLSR's LQ and NLQ."""
        return nlq_beside(self.header, self.columns[2]) if self.header and self.columns else None


def is_blank(row: Row) -> bool:
    """Empty, or what Markdown puts around a table and under its header."""
    text = normalize_name("".join(row))
    return not text or re.fullmatch(r"```\w*|[-=:+| ]{3,}", text) is not None


def rows_of(text: str, delimiter: str, file: str) -> Iterator[tuple[int, Row]]:
    """Each row, with the line that it starts on."""

    def lines() -> Iterator[str]:
        for line in io.StringIO(text, newline=""):
            if len(line) > MAX_LINE:
                raise FieldError(f"the line is over the limit of {MAX_LINE:,} characters").at(file, start)
            yield line

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for row in reader:
            yield start, row
            start = reader.line_num + 1
    except csv.Error:
        # The reader is not strict, so its only error is a cell over its size limit.
        raise FieldError("a cell is far too long; is a quote left open?").at(file, start) from None


def find_layout(text: str, file: str) -> Layout:
    # A title splits at spaces too, so they are the last resort.
    for delimiters in (",;\t|", " "):
        heads = {delimiter: _head(text[: 2 * MAX_LINE], delimiter) for delimiter in delimiters}
        places = sorted((rows[at][0], each, at) for each, rows in heads.items() for at in range(len(rows)))
        for recognise in (_named_list, _by_shape):
            for line, delimiter, at in places:
                row, *below = (row for _, row in heads[delimiter][at : at + 1 + SAMPLE])
                try:
                    if layout := recognise(Layout(delimiter, line, row), below):
                        return layout
                except FieldError as fault:
                    raise fault.at(file, line) from None
    raise InputError(
        f"{file} is in an unknown form: found no table of links, and no JSON, GraphML, DOT or OLSR txtinfo. "
        "A table needs the header from,to,prp, or senders down the side and receivers across the top"
    )


def _head(text: str, delimiter: str) -> list[tuple[int, Row]]:
    rows = []
    # Errors are expected with a wrong delimiter. With the right one, the real read raises them again.
    with suppress(InputError):
        for line, row in islice(rows_of(text, delimiter, ""), HEADER_WITHIN):
            while row and not row[-1].strip():
                row.pop()
            if not is_blank(row):
                rows.append((line, row[1:] if delimiter == " " and row[0] == "#" else row))
    return [(line, row) for line, row in rows if row]


def _named_list(start: Layout, below: list[Row]) -> Layout | None:
    found = candidates(start.header)
    if len(found) < 3:
        return None
    sender, receiver, value = (only(role, found[role], start.header) for role in ROLES)
    return replace(start, columns=(sender, receiver, value))


def _by_shape(start: Layout, below: list[Row]) -> Layout | None:
    """A matrix, or an edge list whose header is missing or in other words."""
    header = start.header
    # A sheet's table need not start in its first column.
    left = min(next((at for at, cell in enumerate(row) if cell.strip()), 0) for row in (header, *below[:1]))
    cells, rows = header[left:], [row[left:] for row in below if row[left:]]
    if _is_matrix(cells, rows):
        return replace(start, left=left)
    if not cells or cells[0].startswith("#"):
        return None
    rows = [row for row in rows if not row[0].startswith("#")]
    columns = (left, left + 1, left + 2)
    links_follow = 2 * sum(map(_is_link, rows)) >= len(rows)
    if links_follow and _is_link(cells):
        return Layout(start.delimiter, start.line - 1, [], columns)

    found = candidates(header)
    in_place = all(found.get(role, [at]) == [at] for role, at in zip(ROLES, columns, strict=True))
    worded = len(cells) == 3 and all(cells) and number_in(cells[2]) is None
    if in_place and worded and rows and _is_link(rows[0]) and links_follow:
        # If it shares a name with the rows below, it is a link with a bad PRP and no header.
        if not found and {*map(normalize_name, cells[:2])} & {
            normalize_name(cell) for row in rows for cell in row[:2]
        }:
            return Layout(start.delimiter, start.line - 1, [], columns)
        return replace(start, columns=columns, guessed=True)
    if len(found) == 2 and start.delimiter != " ":
        (missing,) = set(ROLES) - found.keys()
        raise FieldError(f"the header has no {missing} column; an edge list needs from, to and prp")
    return None


def _is_link(row: Row) -> bool:
    if len(row) != 3 or not row[0] or not row[1] or _FRACTION.fullmatch(row[1]):
        return False
    return number_in(row[2]) is not None or word(row[2]) in ("nan", "inf")


def _is_matrix(header: Row, rows: list[Row]) -> bool:
    if len(header) < 2 or not rows or not rows[0][0] or len(rows[0]) > len(header):
        return False
    receivers = [normalize_name(cell).casefold() for cell in header[1:]]
    cells = [
        cell
        for row in rows
        for receiver, cell in zip(receivers[:50], row[1:], strict=False)
        if receiver != normalize_name(row[0]).casefold() and cell.strip() not in NO_LINK
    ]
    if 2 * sum(number_in(cell) is not None for cell in cells) <= len(cells):
        return False
    if all(word(cell) in ROLES for cell in receivers) or any(map(_FRACTION.fullmatch, receivers)):
        return False
    if re.fullmatch(_CORNER, word(header[0])) and len(candidates(header)) < 2:
        return True
    # Numbered nodes make the rows of an edge list look like this too, but there a sender comes again.
    senders = [normalize_name(row[0]) for row in rows]
    shared = not set(receivers).isdisjoint(name.casefold() for name in senders)
    return len(set(senders)) == len(senders) and shared and not _is_link(header)
