"""Edge lists and matrices."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from mwncast_node.errors import InputError
from mwncast_node.planning.formats import escapes
from mwncast_node.planning.formats.collector import (
    FieldError,
    LinkCollector,
    normalize_name,
    number_in,
    quoted,
)
from mwncast_node.planning.formats.columns import says_percent, word
from mwncast_node.planning.formats.layout import NO_LINK, Layout, Row, find_layout, is_blank, rows_of
from mwncast_node.planning.formats.measures import Measure, Scale
from mwncast_node.planning.model import MAX_LINKS, MAX_NODES

MAX_LINES = MAX_LINKS + 100_000
MAX_CACHED_PRPS = 100_000
"""How many parsed cells are cached. A large table repeats a few values many times."""

_NOTES = re.compile("(?:note|comment|remark|description)s?")
_UNIT = re.compile(r"[-%]?|[(\[]\D*[)\]]")


def read_table(text: str, file: str, into: LinkCollector) -> None:
    if max(text.count("\n"), text.count("\r")) > MAX_LINES:
        raise InputError(f"{file} has more lines than the limit of {MAX_LINKS:,} links allows")
    layout = find_layout(text, file)
    scale = Scale(layout.measure, says_percent(layout.label), _values(text, layout, file), into.warnings)
    table = _Table(layout, scale, into)
    rows = table.data(rows_of(text, layout.delimiter, file))
    try:
        if layout.columns:
            table.read_list(rows, *layout.columns)
        else:
            table.read_matrix(rows, _senders(text, layout, file))
        table.check()
    except FieldError as fault:
        raise fault.at(file, table.line) from None


def _values(text: str, layout: Layout, file: str) -> Iterator[str]:
    """Every cell that is in a value's place."""
    columns = (
        slice(layout.columns[2], layout.columns[2] + 1) if layout.columns else slice(layout.left + 1, None)
    )
    for line, row in rows_of(text, layout.delimiter, file):
        if line > layout.line and row and not row[0].startswith("#"):
            yield from row[columns]


def _senders(text: str, layout: Layout, file: str) -> set[str]:
    """The names down the side of a matrix, or enough of them to be past the limit."""
    rows = (row for line, row in rows_of(text, layout.delimiter, file) if line > layout.line)
    names = (name for row in rows if layout.left < len(row) and (name := normalize_name(row[layout.left])))
    return set(islice(names, 2 * MAX_NODES))


def _spelled_as(senders: set[str], header: Row) -> Row:
    """The header, with names that differ from a sender's only in case spelled as that sender's.

    Names are left alone if case distinguishes two nodes.
    """
    receivers = {normalize_name(cell) for cell in header}
    uses = Counter(name.casefold() for name in senders | receivers)
    side = {name.casefold(): name for name in senders - receivers if uses[name.casefold()] == 2}
    return [side.get(normalize_name(cell).casefold(), cell) for cell in header]


class _Table:
    def __init__(self, layout: Layout, scale: Scale, into: LinkCollector) -> None:
        self._layout, self._scale, self._into = layout, scale, into
        self.line = max(layout.line, 1)
        """The line being read."""
        self._nlq = layout.nlq
        self._prps: dict[str, float] = {}
        self._above: list[tuple[int, Row]] = []
        self._largest_bare = 0.0
        """The largest number that has no percent sign of its own."""

    def data(self, rows: Iterator[tuple[int, Row]]) -> Iterator[Row]:
        for line, row in rows:
            if line <= self._layout.line:
                self._above.append((line, row))
            elif row:
                self.line = line
                yield row

    def read_list(self, rows: Iterator[Row], sender: int, receiver: int, value: int) -> None:
        into, node, prps = self._into, self._into.node, self._prps
        needed = max(sender, receiver, value, self._nlq or 0) + 1
        width = len(self._layout.header) or needed
        marks = [at for at, cell in enumerate(self._layout.header) if word(cell) == escapes.COLUMN]
        comments: list[tuple[int, Row]] = []
        for row in rows:
            if len(row) < needed:
                row += [""] * (needed - len(row))
            if row[0][:1] == "#" and not into.find(row[0]) and not row[receiver].startswith("#"):
                if number_in(row[value]):
                    comments.append((self.line, row))
                continue
            if (prp := prps.get(row[value])) is None:
                if self._is_not_a_link(row, sender, receiver, value):
                    continue
                prp = self._prp(row[value])
            if len(row) > width:
                self._check_overflow(row[value], row[width])
            if marks and marks[0] < len(row) and word(row[marks[0]]) == escapes.MARK:
                self._link(into.escaped_node(row[sender]), into.escaped_node(row[receiver]), prp, row)
            else:
                self._link(node(row[sender]), node(row[receiver]), prp, row)
        # A name may begin with # too, which shows once it has appeared as a receiver.
        for line, row in comments:
            if into.find(row[0]):
                self.line = line
                self._link(node(row[sender]), node(row[receiver]), self._prp(row[value]), row)

    def _link(self, sender: str, receiver: str, prp: float, row: Row) -> None:
        if self._nlq is None:
            self._into.link(sender, receiver, prp)
        else:
            self._into.olsr_link(sender, receiver, prp, self._prp(row[self._nlq]))

    def read_matrix(self, rows: Iterator[Row], senders: set[str]) -> None:
        into, left = self._into, self._layout.left
        header = _spelled_as(senders, self._layout.header[left + 1 :])
        notes = {at for at, cell in enumerate(header) if _NOTES.fullmatch(word(cell))}
        receivers = [
            into.node(cell) if normalize_name(cell) and at not in notes else None
            for at, cell in enumerate(header)
        ]
        for row in rows:
            if is_blank(row) or (row[0].startswith("#") and not into.find(row[0])):
                continue
            sender = into.node(row[left] if left < len(row) else "")
            into.first_sender = into.first_sender or sender
            for column, cell in enumerate(row[left + 1 :]):
                if not cell or cell.strip() in NO_LINK or column in notes:
                    continue
                receiver = receivers[column] if column < len(receivers) else None
                if receiver is None:
                    raise FieldError(
                        f"{quoted(cell)} is in column {left + column + 2}, which names no receiver"
                    )
                if receiver != sender:
                    try:
                        prp = self._prps[cell] if cell in self._prps else self._prp(cell)
                    except FieldError as fault:
                        raise FieldError(f"under {quoted(receiver)}, {fault}") from None
                    into.link(sender, receiver, prp)

    def check(self) -> None:
        """Check what can be known only once every row has been read."""
        layout = self._layout
        self.line = max(layout.line, 1)
        if self._scale.percent and 0 < self._largest_bare <= 1:
            raise FieldError(
                "the header says percent, but no value is above 1; "
                "remove the % from the header, or put it after each value"
            )
        if layout.guessed:
            names = ", ".join(quoted(cell) for cell in layout.header[-3:])
            value = "prp" if layout.measure is Measure.PRP else layout.measure.value
            self._into.warnings.append(f"the columns {names} were taken as from, to and {value}")
        for line, row in self._above if not layout.header else ():
            numbers = sum(number_in(cell) is not None for cell in row[:10])
            if numbers > 1 or (len(row) > 1 and row[1] and self._into.find(row[0])):
                self.line = line
                raise FieldError("this row is neither a header nor a link of the form from,to,prp")

    def _prp(self, cell: str) -> float:
        prp = self._scale.prp(cell)
        if self._scale.percent and (found := number_in(cell)) and not found[1]:
            self._largest_bare = max(self._largest_bare, float(found[0]))
        if len(self._prps) < MAX_CACHED_PRPS:
            self._prps[cell] = prp
        return prp

    def _is_not_a_link(self, row: Row, sender: int, receiver: int, value: int) -> bool:
        """A blank row, the header again as in files joined end to end, or a row of units under it."""
        if row[value][:1].isdigit():
            return False
        if is_blank(row):
            return True
        header = self._layout.header
        if header and all(word(row[at]) == word(header[at]) != "" for at in (sender, receiver, value)):
            return says_percent(row[value]) == says_percent(header[value])
        if not self._prps and all(_UNIT.fullmatch(row[at].strip()) for at in (sender, receiver, value)):
            self._scale.percent |= says_percent(row[value])
            return True
        if "\n" in row[sender] + row[receiver] and not row[value]:
            raise FieldError("a quote is left open")
        return False

    def _check_overflow(self, value: str, extra: str) -> None:
        """Refuse a whole number followed by an extra numeric cell: a decimal comma has split the value."""
        if self._layout.delimiter == "," and value.strip().isdigit() and number_in(extra):
            raise FieldError(
                "the row has more cells than the header; "
                "put quotes around a name or a number that holds a comma, or write 0.7 for 0,7"
            )
