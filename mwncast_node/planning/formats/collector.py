"""Names, PRPs and links, checked in one way whichever form of file they come from."""

import logging
import re
import unicodedata
from decimal import Decimal

from mwncast_node.errors import InputError
from mwncast_node.planning.formats.encoding import as_cp1252, has_invalid_utf8, looks_like_cp1252
from mwncast_node.planning.formats.escapes import unescape
from mwncast_node.planning.model import MAX_LINKS, MAX_NODES
from mwncast_node.text import MAX_NODE_NAME_BYTES, listing, printable

log = logging.getLogger(__name__)

_NUMBER = re.compile(r"(%?) ?([+-]?(?:\d{1,30}(?:[.,]\d{0,400})?|[.,]\d{1,400})(?:[eE][+-]?\d{1,3})?) ?(%?)")
_SURROGATE = re.compile("[\ud800-\udfff]")
_PADDING = " \t\r\n\x00\xa0\u2007\u200b\u202f\u3000\ufeff"


class FieldError(Exception):
    """A bad value. The caller that knows the file and line turns it into an InputError with `at`."""

    def __init__(self, cause: object, line: int = 0) -> None:
        super().__init__(cause)
        self.line = line
        """0 if whoever raised it does not know."""

    def at(self, file: str, line: int) -> InputError:
        return InputError(f"{file}, line {line}: {self}")


def quoted(value: object) -> str:
    text = str(value)
    return '"' + printable(text if len(text) <= 60 else text[:57] + "...") + '"'


def normalize_name(name: str) -> str:
    """A name without invisible padding, and with its accents composed (NFC)."""
    return unicodedata.normalize("NFC", name.strip(_PADDING))


def number_in(cell: str) -> tuple[Decimal, bool] | None:
    """The number that a cell holds, and whether it has a percent sign."""
    if has_invalid_utf8(cell):
        cell = as_cp1252(cell)
    found = _NUMBER.fullmatch(unicodedata.normalize("NFKC", cell.strip(_PADDING)[:500]).replace("−", "-"))
    return (Decimal(found[2].replace(",", ".")), bool(found[1] or found[3])) if found else None


def parse_prp(cell: str, percent: bool = False, loss: bool = False) -> float:
    """`percent` and `loss` are what the column's header says. Decimals make 70% exactly 0.7."""
    what = "loss" if loss else "PRP"
    if not normalize_name(cell):
        raise FieldError(f"the {what} is missing")
    if (found := number_in(cell)) is None:
        raise FieldError(f"the {what} {quoted(cell)} is not a number from 0 to 1 or a percentage")
    value = found[0].scaleb(-2) if percent or found[1] else found[0]
    if not 0 <= value <= 1:
        if percent or found[1]:
            raise FieldError(f"the {what} {quoted(cell)} is out of range: it must be from 0% to 100%")
        hint = "; if it is a percentage, put % after it or in the header" if 1 < value <= 100 else ""
        raise FieldError(f"the {what} {quoted(cell)} is out of range: it must be from 0 to 1{hint}")
    return abs(float(1 - value if loss else value))


class LinkCollector:
    def __init__(self) -> None:
        self.nodes: dict[str, None] = {}
        """In the order in which they were first named."""
        self.listed: dict[tuple[str, str], float] = {}
        self.first_sender: str | None = None
        self.warnings: list[str] = []
        """Guesses that were made, to be logged once the whole file has been read."""
        self._firsthand: set[tuple[str, str]] = set()
        self._spellings: dict[str, str] = {}
        self._skeletons: dict[str, str] = {}
        self._cp1252_names: list[str] = []
        self._alike: list[str] = []

    def declare(self, name: str) -> None:
        """Add a node under exactly this name, which a cell spelled the same way then means."""
        if has_invalid_utf8(name):
            name = self.node(name)
        self._spellings[name] = self._add(name)

    def escaped_node(self, cell: str) -> str:
        """The node that a cell with escapes names, added if it is new."""
        return self._add(unescape(self._spelled(cell)))

    def _add(self, name: str) -> str:
        if not name or "\0" in name:
            raise FieldError(f"the name {quoted(name)} holds a NUL" if name else "a node's name is missing")
        if _SURROGATE.search(name):
            raise FieldError(f"the name {quoted(name)} is not valid Unicode")
        if len(name.encode()) > MAX_NODE_NAME_BYTES:
            raise FieldError(f"the name {quoted(name)} is over the limit of {MAX_NODE_NAME_BYTES} bytes")
        if name not in self.nodes and len(self.nodes) == MAX_NODES:
            raise FieldError(f"there are more nodes than the limit of {MAX_NODES:,}")
        self.nodes[name] = None
        return name

    def node(self, cell: str) -> str:
        """The node that a cell names, added if it is new."""
        if (name := self._spellings.get(cell)) is None:
            name = self._spelled(cell)
            if name not in self.nodes:
                self.declare(name)
                skeleton = unicodedata.normalize("NFKC", name).casefold().strip(".,;'\" ")
                if (other := self._skeletons.setdefault(skeleton, name)) != name:
                    self._alike.append(f"{quoted(other)} and {quoted(name)}")
            self._spellings[cell] = name
        return name

    def find(self, cell: str) -> str | None:
        """The node that a cell names, if there is one."""
        if cell in self.nodes:
            return cell
        name = self._spellings.get(cell) or normalize_name(
            as_cp1252(cell) if has_invalid_utf8(cell) else cell
        )
        return name if name in self.nodes else None

    def alias(self, other: str, cell: str) -> None:
        """Let `find` know a node by another name too."""
        if name := self.find(cell):
            self._spellings.setdefault(other, name)

    def best_link(self, sender: str, receiver: str, prp: float) -> None:
        """A link that may be given more than once. The best counts."""
        self.link(sender, receiver, max(prp, self.listed.pop((sender, receiver), 0.0)))

    def olsr_link(self, reporter: str, neighbour: str, lq: float, nlq: float) -> None:
        """LQ is what the reporter hears of its neighbour, and NLQ what it was told that the neighbour hears.

        Where both ends report, each direction is taken from the end that measured it.
        """
        if (reporter, neighbour) not in self._firsthand:
            self.best_link(reporter, neighbour, nlq)
        if (neighbour, reporter) not in self._firsthand:
            self._firsthand.add((neighbour, reporter))
            self.listed.pop((neighbour, reporter), None)
        self.best_link(neighbour, reporter, lq)

    def link(self, sender: str, receiver: str, prp: float) -> None:
        if self.first_sender is None:
            self.first_sender = sender
        if sender == receiver:
            return
        if (before := self.listed.setdefault((sender, receiver), prp)) != prp:
            ends = f"{quoted(sender)} to {quoted(receiver)}"
            raise FieldError(f"the link from {ends} is given twice, with PRP {before} and now {prp}")
        if len(self.listed) > MAX_LINKS:
            raise FieldError(f"there are more links than the limit of {MAX_LINKS:,}")

    def warn(self, file: str) -> None:
        warnings = list(self.warnings)
        if self._cp1252_names:
            warnings.append(
                f"not UTF-8, so names were read as Windows-1252: {listing(self._cp1252_names, 3)}"
            )
        if self._alike:
            warnings.append(
                f"names that look alike count as different nodes: {listing(self._alike, 3, '; ')}"
            )
        for warning in warnings:
            log.warning("%s: %s", printable(file), warning)

    def _spelled(self, cell: str) -> str:
        if not has_invalid_utf8(cell):
            return normalize_name(cell)
        name = normalize_name(as_cp1252(cell))
        if not looks_like_cp1252(name) and not name.isascii():
            raise FieldError(
                "a name is not UTF-8, and its code page cannot be told: save the file as UTF-8, "
                'or name the encoding in its first line, such as "# encoding: cp1251"'
            )
        self._cp1252_names.append(name)
        return name
