"""A receiver that uses docs/protocol.md and docs/files.md, and nothing of mwncast's own.

It takes the order of every structure's fields from the page's tables. It is plain, slow and forgets nothing.
"""

import hashlib
import hmac
import re
import struct
import zlib
from itertools import accumulate, count, islice
from pathlib import Path
from types import SimpleNamespace

import msgpack
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

PAGE = (Path(__file__).parents[2] / "docs" / "protocol.md").read_text()
SECTIONS = dict(re.findall(r"(?ms)^#+ ([^\n]*)\n(.*?)(?=^#+ |\Z)", PAGE))
FIELDS = {
    name: re.findall(r"(?m)^\| `(\w+)` \|", text)
    for name, text in SECTIONS.items()
    if "| Field | Type |" in text
}
FRAMES = {16: "Symbol", 17: "Control", 18: "Sealed"}
BODIES = {0: "Announcement", 1: "Plan part", 2: "Probe", 3: "Report"}
GOLDEN, WRAP = 0x9E3779B97F4A7C15, 2**64


def named(structure, row):
    return SimpleNamespace(**dict(zip(FIELDS[structure], row, strict=False)))


def listed(structure, **values):
    """It may leave off optional fields at the end."""
    return [values[field] for field in FIELDS[structure][: len(values)]]


def read(datagram, key=None):
    row = msgpack.unpackb(datagram)
    frame = named(FRAMES[row[0]], row)
    if frame.tag == 18:
        cipher = AESGCM(derive(key, frame.salt, frame.transfer))
        return read(cipher.decrypt(frame.counter.to_bytes(12), frame.box, None))
    if frame.tag == 17:
        frame.body = body = named(BODIES[frame.body[0]], frame.body)
        if body.tag == 0:
            body.offer, body.extent = named("Offer", body.offer), named("Extent", body.extent)
    return frame


def derive(key, salt, transfer):
    """HKDF for one block of output."""
    extracted = hmac.digest(salt, key, "sha256")
    return hmac.digest(extracted, b"mwncast 1 frames" + transfer.to_bytes(4) + b"\x01", "sha256")


def seal(key, salt, transfer, counter, datagram):
    box = AESGCM(derive(key, salt, transfer)).encrypt(counter.to_bytes(12), datagram, None)
    return msgpack.packb(listed("Sealed", tag=18, transfer=transfer, salt=salt, counter=counter, box=box))


def product(a, b):
    total = 0
    while b:
        total ^= a * (b & 1)
        a, b = (a << 1) ^ (0x11D if a & 0x80 else 0), b >> 1
    return total


TIMES = [bytes(product(a, b) for b in range(256)) for a in range(256)]


def add_multiple(row, other, factor):
    return (int.from_bytes(row) ^ int.from_bytes(other.translate(TIMES[factor]))).to_bytes(len(row))


def splitmix(seed, index):
    z = (seed + index * GOLDEN) % WRAP
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % WRAP
    z = (z ^ z >> 27) * 0x94D049BB133111EB % WRAP
    return z ^ z >> 31


def coefficients(seed, length):
    drawn = (byte for index in count(1) for byte in splitmix(seed, index).to_bytes(8, "little") if byte)
    return b"\x01" if length == 1 else bytes(islice(drawn, length))


def timetable(packed):
    table = named("Timetable", msgpack.unpackb(packed))
    table.turns = [named("Turn", turn) for turn in table.turns]
    return table


def turn_at(table, slot):
    draw = slot * GOLDEN % WRAP if table.order == "even" else splitmix(table.seed, slot)
    sums = accumulate(turn.weight for turn in table.turns)
    return next(at for at, total in enumerate(sums) if total > draw >> 48)


def files_in(content, offer):
    """The bytes of each file by path, each checked against its digest."""
    manifest, rest = content[: offer.manifest], content[offer.manifest :]
    magic, version, entries = struct.unpack_from(">4sBI", manifest)
    assert (magic, version, hashlib.sha256(manifest[:-32]).digest()) == (b"MWNM", 1, manifest[-32:])
    table = zlib.decompress(manifest[9 + 8 * entries : -32])
    assert hashlib.sha256(table).digest()[:8] == offer.identity[:8]
    sizes, paths = struct.unpack_from(f">{entries}Q", table, entries), table[9 * entries :].split(b"\0")
    files = {}
    for kind, size, path in zip(table[:entries], sizes, paths, strict=True):
        if kind:
            files[path.decode()], rest = rest[:size], rest[size:]
    assert rest == b"".join(hashlib.sha256(data).digest() for data in files.values())
    return files


class IndependentReceiver:
    def __init__(self, node, name, key=None, salt=bytes(12)):
        self.node, self.name, self.key, self.salt = node, name, key, salt
        self.transfer = self.announcement = None
        self.welcomed = self.confirmed = False
        self.timetables = {}
        self.slot = self.reports = self.symbols = 0
        self._parts = {}
        self._rows = {}
        """By pivot, in reduced echelon form: coefficients by packet number, and a payload."""

    def hear(self, channel, datagram):
        frame = read(datagram, self.key)
        body = frame.body if frame.tag == 17 else None
        if self.transfer is None and body and body.tag == 0 and body.phase < 3:
            self.transfer, self.announcement = frame.transfer, body
        if frame.transfer != self.transfer or frame.channel != channel:
            return
        if body is None:
            if self.welcomed or not self.key or not self.announcement.report_ms:
                self._add(frame)
        elif body.tag == 0 and body.number >= self.announcement.number:
            self.announcement = body
            self.welcomed |= self.node in body.welcomed
            self.confirmed |= self.node in body.confirmed
        elif body.tag == 1:
            parts = self._parts.setdefault(body.epoch, {})
            parts[body.index] = body.data
            if len(parts) == body.count:
                self.timetables[body.epoch] = timetable(
                    zlib.decompress(b"".join(map(parts.get, sorted(parts))))
                )

    def _add(self, symbol):
        self.slot, self.symbols = max(self.slot, symbol.slot), self.symbols + (symbol.channel == 0)
        given = symbol.coefficients
        mix = coefficients(given, symbol.count) if isinstance(given, int) else given
        row = {number: factor for number, factor in enumerate(mix, symbol.first) if factor}, symbol.payload
        for pivot in row[0].keys() & self._rows.keys():
            row = _cancel(row, self._rows[pivot], pivot)
        if row[0]:
            pivot = min(row[0])
            scale = TIMES[TIMES[row[0][pivot]].index(1)]
            row = {number: scale[factor] for number, factor in row[0].items()}, row[1].translate(scale)
            self._rows = {at: _cancel(other, row, pivot) for at, other in self._rows.items()} | {pivot: row}

    def packets(self):
        """The offset, flags and data of each decoded packet, by offset."""
        decoded = (payload for mix, payload in self._rows.values() if len(mix) == 1)
        headed = ((*struct.unpack_from(">QH", packet), packet[10:]) for packet in decoded)
        return sorted((offset, word & 0xC000, data[: word & 0x3FFF]) for offset, word, data in headed)

    def size(self):
        return self.announcement.offer.size or self.announcement.extent.sent

    def missing(self):
        ranges, reached = [], 0
        for offset, _, data in [*self.packets(), (self.size(), 0, b"")]:
            if offset > reached:
                ranges.append((reached, offset))
            reached = max(reached, offset + len(data))
        return ranges

    def content(self):
        assert not self.missing()
        content = bytearray(self.size())
        for offset, _, data in self.packets():
            content[offset : offset + len(data)] = data
        return bytes(content)

    def datagrams(self):
        joined, parts = [], []
        for _, flags, data in self.packets():
            parts = [data] if flags & 0x8000 else [*parts, data]
            if flags & 0x4000:
                joined.append(b"".join(parts))
        return joined

    def report(self, now):
        """For files, with no relays to wait for."""
        self.reports += 1
        ranges = self.missing()
        ends = [0, *(stop for _, stop in ranges)]
        missing = [[start - end, stop - start] for (start, stop), end in zip(ranges[:64], ends, strict=False)]
        body = listed(
            "Report", tag=3, number=self.reports, hops=0, via=0, node=self.node, name=self.name,
            can_relay=False, state=0 if ranges else 1, answered=self.welcomed if ranges else self.confirmed,
            epoch=max(self.timetables, default=0), slot=self.slot, clock_us=round(now * 1e6), waited_us=0,
            overruns=0, backlog=0, settled=self.announcement.floor, lost=0, reason="",
            held=self.size() - sum(stop - start for start, stop in ranges),
            links=[[0, self.symbols, self.slot]], missing=missing, host=0, max_datagram=0,
        )  # fmt: skip
        frame = listed(
            "Control", tag=17, transfer=self.transfer, sender=self.node, channel=16, slot=0,
            serial=self.reports, name=self.name, body=body,
        )  # fmt: skip
        datagram = msgpack.packb(frame)
        return seal(self.key, self.salt, self.transfer, self.reports, datagram) if self.key else datagram


def _cancel(row, other, pivot):
    """Take from `row` the multiple of `other` that leaves it nothing at `pivot`."""
    if not (factor := row[0].get(pivot)):
        return row
    mix = row[0] | {number: row[0].get(number, 0) ^ TIMES[factor][each] for number, each in other[0].items()}
    return {number: each for number, each in mix.items() if each}, add_multiple(row[1], other[1], factor)
