import struct
import zlib
from hashlib import sha256

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from mwncast_node.content import manifest
from mwncast_node.content.manifest import DamagedManifestError, Entry, Manifest, Type, decode, file_count
from mwncast_node.errors import TransferError
from mwncast_node.protocol.wire.frames import Kind, Offer


def by_hand(rows, count=None, version=1, table=None, squeeze=zlib.compress):
    """A manifest and its offer, built from docs/protocol.md with none of the package's checks."""
    if table is None:
        table = bytes(kind for _, kind, _ in rows) + b"".join(struct.pack(">Q", size) for *_, size in rows)
        table += b"\0".join(path for path, *_ in rows)
    body = b"MWNM" + struct.pack(">BI", version, len(rows) if count is None else count)
    body += bytes(8 * len(rows)) + squeeze(table)
    data = body + sha256(body).digest()
    payload, files = sum(size for *_, size in rows), sum(kind != 0 for _, kind, _ in rows)
    identity = sha256(table).digest()[:8] + bytes(8)
    return data, Offer(Kind.FILES, len(data) + payload + 32 * files, len(data), payload, identity)


def assert_safe(parsed):
    folders = {b""}
    for entry in parsed.entries:
        names = entry.path.split(b"/")
        assert not {b"", b".", b".."} & set(names) and names[0].lower() != b".mwncast"
        assert b"/".join(names[:-1]) in folders
        if entry.type == Type.FOLDER:
            folders.add(entry.path)
    assert len({entry.path for entry in parsed.entries}) == len(parsed.entries)


NAMES = st.binary(min_size=1, max_size=20).filter(
    lambda name: not set(name) & set(b"/\0") and name.strip(b".")
)


@st.composite
def trees(draw):
    entries, folders = {}, [b""]
    for _ in range(draw(st.integers(1, 8))):
        path, kind = draw(st.sampled_from(folders)) + draw(NAMES), draw(st.sampled_from(Type))
        if path not in entries:
            size = draw(st.integers(0, 2**40)) if kind else 0
            entries[path] = Entry(path, kind, size, draw(st.integers(-(2**63), 2**63 - 1)))
            folders += [] if kind else [path + b"/"]
    return list(entries.values())


@given(trees())
def test_any_tree_survives_the_round_trip(entries):
    data, table_id = Manifest(entries).encode()
    _, offer = by_hand([entry[:3] for entry in entries])
    assert offer.identity.startswith(table_id)
    assert decode(data, offer).entries == entries


@given(trees(), st.data())
def test_any_flipped_bit_counts_as_damage(entries, more):
    data, offer = by_hand([entry[:3] for entry in entries])
    bit = more.draw(st.integers(0, 8 * len(data) - 1))
    damaged = bytearray(data)
    damaged[bit // 8] ^= 1 << bit % 8
    with pytest.raises(DamagedManifestError):
        decode(bytes(damaged), offer)


PARTS = st.sampled_from([b"a", b"b", b"a/b", b"", b".", b"..", b".mwncast", b"\0", b"\x1b"])
ROWS = st.tuples(st.lists(PARTS, min_size=1, max_size=2).map(b"/".join), st.integers(0, 3), st.integers(0, 1))


@given(st.lists(ROWS, max_size=3), st.none() | st.binary(max_size=40))
def test_any_table_is_safe_or_refused(rows, table):
    try:
        assert_safe(decode(*by_hand(rows, table=table)))
    except TransferError as error:
        assert str(error).isprintable()


@given(st.integers(0, 60), st.binary(max_size=12), st.integers(0, 12))
def test_any_edit_under_a_good_checksum_is_safe_or_refused(at, inserted, cut):
    data, offer = by_hand([(b"d", 0, 0), (b"d/f", 1, 5)])
    body = data[:-32][:at] + inserted + data[:-32][at + cut :]
    try:
        assert_safe(decode(body + sha256(body).digest(), offer))
    except TransferError as error:
        assert str(error).isprintable()


@pytest.mark.parametrize(
    ("rows", "fault"),
    [
        ([(b"../x", 1, 1)], "plain relative"),
        ([(b"/x", 1, 1)], "plain relative"),
        ([(b"d", 0, 0), (b"d/..", 0, 0)], "plain relative"),
        ([(b"", 1, 0), (b"pad", 1, 0)], "plain relative"),
        ([(b".mwncast", 0, 0)], "partial transfers"),
        ([(b".MWNcast.", 0, 0)], "partial transfers"),
        ([(b"d/f", 1, 1)], "not listed before"),
        ([(b"f", 1, 1), (b"f/g", 1, 1)], "not listed before"),
        ([(b"f", 1, 1), (b"f", 2, 1)], "twice"),
        ([(b"f", 3, 1)], "neither"),
        ([(b"d", 0, 1)], "neither"),
        ([(b"n" * 256, 1, 1)], "255 bytes"),
        ([(b"/".join([b"n" * 200] * 20), 1, 1), (b"pad", 1, 1)], "4000 bytes"),
        ([(b"/".join([b"n"] * 257), 1, 1)], "256 names"),
        ([], "1 to 2000000"),
    ],
)
def test_unsafe_entries_are_refused(rows, fault):
    with pytest.raises(TransferError, match=fault):
        decode(*by_hand(rows))


@pytest.mark.parametrize(
    ("options", "fault"),
    [
        ({"version": 2}, "version 2"),
        ({"count": 2**32 - 1}, "1 to 2000000"),
        ({"table": bytes(5_000_000)}, "at most 4010 bytes"),
        ({"squeeze": lambda table: zlib.compress(table) + b"x"}, "one whole stream"),
        ({"squeeze": bytes}, "not a zlib"),
    ],
)
def test_malformed_manifests_are_refused(options, fault):
    with pytest.raises(TransferError, match=fault):
        decode(*by_hand([(b"f", 1, 1)], **options))


def test_the_manifest_must_be_the_one_offered():
    data, offer = by_hand([(b"f", 1, 40)])
    assert decode(data, offer).payload == 40
    for other in ({"identity": bytes(16)}, {"payload": 8}, {"size": offer.size + 32}):
        with pytest.raises(TransferError, match="does not match"):
            decode(data, replace(offer, **other))


@pytest.mark.parametrize(
    "change",
    [
        {"size": 0},
        {"size": 143},
        {"size": 110},
        {"size": 110 + 32 * (manifest.MAX_ENTRIES + 1)},
        {"manifest": 0, "size": 42},
        {"manifest": 2**40, "size": 2**40 + 42},
        {"payload": 2**60, "size": 2**60 + 132},
        {"payload": -22},
        {"identity": b"short"},
        {"kind": Kind.PIPE},
    ],
)
def test_offers_that_make_no_sense_are_refused(change):
    offer = Offer(Kind.FILES, 142, 100, 10, bytes(16))
    assert file_count(offer) == 1
    with pytest.raises(TransferError, match="offer is refused"):
        file_count(replace(offer, **change))


@pytest.mark.parametrize(
    "folder", [b"d", b"/".join([b"d"] * 255), b"/".join([b"d"] * 256), b"/".join([b"d" * 233] * 16) + b"d"]
)
@pytest.mark.parametrize("name", [b"", b".", b"..", b"a", b"a\0", b"n" * 254, b"n" * 255, b"n" * 256])
def test_the_quick_check_of_a_path_agrees_with_the_full_one(folder, name):
    path = folder + b"/" + name
    assert manifest.path_fault(folder) is None
    assert manifest.inner_fault(path, name) == manifest.path_fault(path)


def test_pieces_step_over_empty_files():
    sizes = Manifest([Entry(b"%d" % n, Type.FILE, size, 0) for n, size in enumerate([0, 3, 0, 0, 4, 0])])
    assert list(sizes.pieces(0, 7)) == [(1, 0, 3), (4, 0, 4)]
    assert list(sizes.pieces(2, 5)) == [(1, 2, 1), (4, 0, 2)]
