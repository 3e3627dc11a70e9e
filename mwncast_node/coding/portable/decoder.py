"""The progressive decoder and the relay's recoder.

Each packet is unseen, pending, decoded or lost. A pending packet is the pivot of one row: an equation that
starts there with coefficient 1 and spans at most a window. A new symbol is reduced from the left until it
starts at an unseen packet, where it becomes the row; or until nothing is left, if it is not innovative.

Of two equations with one pivot, the one that ends first is kept and their difference goes on. So no row
comes to depend on later packets than it has to, and a relay's late symbols decode what they cover even
while the source's symbols run far ahead.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from mwncast_node.coding.portable.arguments import (
    read_bound,
    read_exactly,
    read_integer,
    read_seed,
    read_shape,
    read_window,
)
from mwncast_node.coding.portable.encoder import coefficients as draw
from mwncast_node.coding.portable.field import INVERSE, TIMES, Term, add_multiple, combine
from mwncast_node.coding.symbol import MAX_WINDOW, Symbol, SymbolLike


class Row(NamedTuple):
    coefficients: bytes
    payload: bytes


def _trim(first: int, coefficients: bytes) -> tuple[int, bytes]:
    rest = coefficients.lstrip(b"\0")
    return first + len(coefficients) - len(rest), rest.rstrip(b"\0")


class Decoder:
    """Decodes packets of `size` bytes, numbered from `start`, from symbols that come in any order.

    It looks at most `capacity` packets past its front, and gives the oldest up to make room.
    """

    def __init__(self, size: int, capacity: int = 16384, start: int = 0) -> None:
        self._size, self._capacity, start = read_shape(size, capacity, start)
        self.front = start
        """Every packet below is decoded or lost."""
        self.head = start
        """One past the highest packet that was covered by a symbol or given up."""
        self.decoded = 0
        self.lost = 0
        self.operations = 0
        """Payloads multiplied and added in decoding."""
        self.coefficient_operations = 0
        """Coefficients multiplied in decoding."""
        self._start = start
        self._given_up = start  # a packet below with no row and no payload is lost; from here on, unseen
        self._rows: dict[int, Row] = {}
        self._widest = 0  # no row spans more
        self._packets: dict[int, bytes] = {}  # decoded, and still of use
        self._untaken: dict[int, bytes] = {}

    @property
    def backlog(self) -> int:
        """How many packets below the head are unseen: the paper's random walk."""
        return self.head - self._start - self.decoded - self.lost - len(self._rows)

    def add(self, symbols: Sequence[SymbolLike], /) -> int:
        """Take symbols in, and say how many were innovative. Those before a malformed one are kept."""
        return sum(self._add(symbol) for symbol in symbols)

    def give_up(self, before: int, /) -> None:
        """Declare that no more symbols will cover packets below `before`."""
        self._abandon(read_bound(before, "before"), rows_too=False)

    def lacking(self, end: int, /) -> int:
        """How many more independent symbols over the packets from the front to `end` will decode them all.

        The shortfall at a packet is the undecoded packets up to it, less the rows that end by it. Once that
        is 0 anywhere, all before it decodes. Each such symbol lowers the shortfall everywhere from `end`
        on, so the least of those counts. Coefficients that cancel by chance can make it one too many.
        """
        if (end := read_bound(end, "end")) <= self.front:
            return 0
        ending = Counter(
            max(n for n, factor in enumerate(row.coefficients, pivot) if factor and n not in self._packets)
            for pivot, row in self._rows.items()
        )
        shortfall, shortfalls = 0, []
        for number in range(self.front, self.head):
            shortfall += (number in self._rows or self._is_unseen(number)) - ending[number]
            shortfalls.append(shortfall)
        return shortfall + end - self.head if end > self.head else min(shortfalls[end - self.front - 1 :])

    def unseen(self, end: int, /) -> list[int]:
        """The unseen packets below `end` and the head."""
        return list(filter(self._is_unseen, range(self.front, min(read_bound(end, "end"), self.head))))

    def rows(self, end: int, /) -> list[Symbol]:
        """The rows that start below `end`, in order, as symbols with the decoded packets taken out."""
        end, symbols = read_bound(end, "end"), list[Symbol]()
        for pivot in sorted(pivot for pivot in self._rows if pivot < end):
            terms = [(1, self._rows[pivot].payload)]
            coefficients = self._substitute_decoded(pivot, self._rows[pivot].coefficients, terms)
            symbols.append((pivot, len(coefficients), coefficients, self._work_out(terms)))
        return symbols

    def take(self, eager: bool = False) -> list[tuple[int, bytes]]:
        """Hand out the packets below the front, or all that are decoded, as (first, joined packets) runs."""
        runs: list[tuple[int, list[bytes]]] = []
        for number in sorted(n for n in self._untaken if eager or n < self.front):
            if not runs or runs[-1][0] + len(runs[-1][1]) != number:
                runs.append((number, []))
            runs[-1][1].append(self._untaken.pop(number))
        return [(first, b"".join(packets)) for first, packets in runs]

    def recode(self, window: int, seed: int) -> Symbol | None:
        """A random mix of the decoded packets and the rows that start in the last `window` packets."""
        first, seed = self.head - read_integer(window, "window", 1, MAX_WINDOW), read_seed(seed)
        held = [number for number in range(first, self.head) if self._holds(number)]
        if not held:
            return None
        mix, terms = b"", []
        for number, factor in zip(held, draw(seed, len(held)), strict=True):
            row = self._rows.get(number) or Row(b"\x01", self._packets[number])
            mix = add_multiple(mix, bytes(number - first) + row.coefficients, factor)
            terms.append((factor, row.payload))
        first, mix = _trim(first, mix)
        return first, len(mix), mix, combine(terms)

    def _add(self, symbol: SymbolLike) -> bool:
        first, count = read_window(symbol, 4)
        given = symbol[2]
        coefficients = (
            draw(given, count) if isinstance(given, int) else read_exactly(given, "coefficients", count)
        )
        payload, end = read_exactly(symbol[3], "payload", self._size), first + count
        self._abandon(end - self._capacity, rows_too=True)
        self.head = max(self.head, end)
        if all(number in self._packets for number in range(max(first, self.front), end)):
            return False
        if self._involves_lost(first, coefficients):
            return False
        innovative = self._eliminate(first, coefficients, payload)
        self._advance()
        return innovative

    def _eliminate(self, first: int, coefficients: bytes, payload: bytes) -> bool:
        # Payloads are only noted as terms of a sum, which is never worked out if the symbol comes to nothing.
        terms = [(1, payload)]
        newly_decoded = []
        innovative = False
        while not innovative:
            first, coefficients = _trim(first, coefficients)
            if not coefficients:
                break
            factor = coefficients[0]
            if first in self._packets:
                terms.append((factor, self._packets[first]))
                first, coefficients = first + 1, coefficients[1:]
                continue
            row = self._rows.get(first)
            if row is None or len(coefficients) < len(row.coefficients):
                coefficients, payload = self._store(first, coefficients, terms)
                if len(coefficients) == 1:
                    newly_decoded.append(first)
                factor, terms = 1, [(1, payload)]
            if row is None:
                innovative = True
            else:
                coefficients = add_multiple(coefficients, row.coefficients, factor)
                terms.append((factor, row.payload))
                self.coefficient_operations += len(row.coefficients)
        if newly_decoded:
            self._substitute_back(newly_decoded[0], newly_decoded[-1])
        return innovative

    def _substitute_decoded(self, pivot: int, coefficients: bytes, terms: list[Term]) -> bytes:
        """Move the equation's decoded packets into `terms`, and give the coefficients that remain."""
        remaining = bytearray(coefficients)
        for number, factor in enumerate(coefficients, pivot):
            if factor and number in self._packets:
                terms.append((factor, self._packets[number]))
                remaining[number - pivot] = 0
        return bytes(remaining).rstrip(b"\0")

    def _store(self, pivot: int, coefficients: bytes, terms: list[Term]) -> Row:
        """Make this equation the one at `pivot`, with the decoded packets taken out and a leading 1."""
        coefficients = self._substitute_decoded(pivot, coefficients, terms)
        if coefficients[0] != 1:
            scaled = TIMES[INVERSE[coefficients[0]]]
            coefficients = coefficients.translate(scaled)
            terms = [(scaled[factor], payload) for factor, payload in terms]
            self.coefficient_operations += len(coefficients)
        row = Row(coefficients, self._work_out(terms))
        if len(coefficients) == 1:
            self._mark_decoded(pivot, row.payload)
        else:
            self._rows[pivot] = row
            self._widest = max(self._widest, len(coefficients))
        return row

    def _substitute_back(self, lowest: int, highest: int) -> None:
        """Packets from `lowest` to `highest` may be newly decoded: solve the rows that waited for them."""
        pivot = highest - 1
        while self._rows and pivot > lowest - self._widest:
            if row := self._rows.get(pivot):
                others = [(factor, n) for n, factor in enumerate(row.coefficients[1:], pivot + 1) if factor]
                if all(n in self._packets for _, n in others):
                    terms = [(1, row.payload), *((factor, self._packets[n]) for factor, n in others)]
                    self._mark_decoded(pivot, self._work_out(terms))
                    lowest = min(lowest, pivot)
            pivot -= 1

    def _work_out(self, terms: list[Term]) -> bytes:
        self.operations += len(terms) - 1
        return combine(terms)

    def _mark_decoded(self, number: int, payload: bytes) -> None:
        self._rows.pop(number, None)
        self._packets[number] = self._untaken[number] = payload
        self.decoded += 1

    def _holds(self, number: int) -> bool:
        return number in self._packets or number in self._rows

    def _is_unseen(self, number: int) -> bool:
        return number >= self._given_up and not self._holds(number)

    def _involves_lost(self, first: int, coefficients: bytes) -> bool:
        closed = range(first, self._given_up)
        return any(factor and not self._holds(n) for n, factor in zip(closed, coefficients, strict=False))

    def _abandon(self, before: int, rows_too: bool) -> None:
        """Lose the unseen packets below `before`, the rows that need them, and with `rows_too` all rows."""
        unsettled = max(self.front, self._given_up)
        if before <= (self.front if rows_too else unsettled):
            return
        # Past the head all is unseen, so it is counted and not walked.
        unseen = sum(not self._holds(number) for number in range(unsettled, min(before, self.head)))
        self.lost += unseen + max(0, before - self.head)
        self._given_up = max(self._given_up, before)
        if unseen or rows_too:
            for pivot in sorted((pivot for pivot in self._rows if pivot < before), reverse=True):
                if rows_too or self._involves_lost(pivot, self._rows[pivot].coefficients):
                    del self._rows[pivot]
                    self.lost += 1
        self._advance()
        if before > self.head:
            self.front = self.head = before
            self._packets = {n: packet for n, packet in self._packets.items() if n >= before - MAX_WINDOW}

    def _advance(self) -> None:
        """Move the front over all that is settled, and forget what no useful symbol can cover any more."""
        closed = min(self._given_up, self.head)
        while self.front in self._packets or (self.front < closed and self.front not in self._rows):
            self._packets.pop(self.front - MAX_WINDOW, None)
            self.front += 1
