"""Encryption of whole frames with AES-256-GCM. See docs/security.md for what it does and does not stop."""

import struct
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from itertools import compress, groupby, repeat

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from mwncast_node.protocol.wire.columns import Ciphertexts, write_sealed
from mwncast_node.protocol.wire.frames import SealedFrame

REPLAY_WINDOW = 1 << 13
MAX_SENDERS = 1 << 15
_WINDOW_MASK = (1 << REPLAY_WINDOW) - 1
_nonce = struct.Struct(">4xQ").pack


class _PeerKey:
    """Another process's key, and which of its latest counters have been seen."""

    def __init__(self, cipher: AESGCM) -> None:
        self.cipher = cipher
        self._highest = 0
        self._seen = 0
        """Bit n stands for the counter n below the highest."""

    def admit(self, counters: list[int]) -> list[bool]:
        """Whether each counter is new. One that is older than the replay window counts as seen."""
        rise = max(0, max(counters) - self._highest)
        highest = self._highest = self._highest + rise
        seen = (self._seen << min(rise, REPLAY_WINDOW)) & _WINDOW_MASK
        if len(counters) <= rise and counters == list(range(highest + 1 - len(counters), highest + 1)):
            self._seen = seen | ((1 << len(counters)) - 1)
            return [True] * len(counters)
        # New bits go into a small integer first, since each change to `seen` would copy all of it.
        added, fresh = 0, []
        for counter in counters:
            bit = 1 << (highest - counter) if highest - counter < REPLAY_WINDOW else 0
            fresh.append(bit > 0 and not (seen & bit or added & bit))
            added |= bit
        self._seen = seen | added
        return fresh


class PacketProtection:
    """One process's use of a shared key.

    `salt` must be 12 fresh random bytes. It makes this process's keys its own, so a counter that starts
    again after a restart repeats no nonce.
    """

    def __init__(self, key: bytes, salt: bytes) -> None:
        self._key = key
        self._salt = salt
        self._counter = 0
        self._own: tuple[int, AESGCM] | None = None
        self._senders: dict[tuple[int, bytes], _PeerKey] = {}

    def protect(self, transfer: int, datagrams: Sequence[bytes]) -> list[bytes]:
        if self._own is None or self._own[0] != transfer:
            self._own = transfer, self._derive(transfer, self._salt)
        sealed = []
        for _, equals in groupby(datagrams, len):
            run = list(equals)
            counters = range(self._counter + 1, self._counter + 1 + len(run))
            self._counter = counters[-1]
            ciphertexts = list(map(self._own[1].encrypt, map(_nonce, counters), run, repeat(None)))
            sealed += write_sealed(Ciphertexts(transfer, self._salt, counters, ciphertexts))
        return sealed

    def unprotect(self, frames: Iterable[SealedFrame], drops: Counter[str]) -> list[bytes]:
        return [
            datagram
            for frame in frames
            for datagram in self.unprotect_run(
                frame.transfer, frame.salt, [frame.counter], [frame.box], drops
            )
        ]

    def unprotect_run(
        self,
        transfer: int,
        salt: bytes,
        counters: Sequence[int],
        ciphertexts: Sequence[bytes],
        drops: Counter[str],
    ) -> list[bytes]:
        """Decrypt frames from one sender, and drop those that are forged or replayed."""
        sender = self._senders.get((transfer, salt)) or _PeerKey(self._derive(transfer, salt))
        attempts = map(sender.cipher.decrypt, map(_nonce, counters), ciphertexts, repeat(None))
        opened: list[bytes] = []
        genuine = list(counters)
        while len(opened) < len(genuine):
            try:
                for datagram in attempts:
                    opened.append(datagram)
            except InvalidTag:
                drops["wrong_key"] += 1
                del genuine[len(opened)]
        if not opened:
            return []
        self._remember((transfer, salt), sender)
        fresh = sender.admit(genuine)
        if replayed := fresh.count(False):
            drops["replayed"] += replayed
        return list(compress(opened, fresh))

    def keep_only(self, transfers: Collection[int]) -> None:
        """Free the replay windows of other transfers, which cannot be joined without a fresh welcome."""
        self._senders = {who: kept for who, kept in self._senders.items() if who[0] in transfers}

    def _remember(self, who: tuple[int, bytes], sender: _PeerKey) -> None:
        self._senders[who] = sender
        if len(self._senders) > MAX_SENDERS:
            del self._senders[next(iter(self._senders))]

    def _derive(self, transfer: int, salt: bytes) -> AESGCM:
        info = b"mwncast 1 frames" + transfer.to_bytes(4)
        return AESGCM(HKDF(SHA256(), 32, salt, info).derive(self._key))
