"""Encryption of whole frames with AES-256-GCM. See docs/security.md for what it does and does not stop."""

from collections import Counter

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from mwncast_node.protocol.frames import SealedFrame, pack_sealed

REPLAY_WINDOW = 1 << 13
MAX_SENDERS = 1 << 15


class Seal:
    """One process's use of a shared key.

    `salt` must be 12 fresh random bytes. It makes this process's keys its own, so a counter that starts
    again after a restart repeats no nonce.
    """

    def __init__(self, key: bytes, salt: bytes) -> None:
        self._key = key
        self._salt = salt
        self._counter = 0
        self._own: tuple[int, AESGCM] | None = None
        self._senders: dict[tuple[int, bytes], tuple[AESGCM, dict[int, int]]] = {}

    def seal(self, transfer: int, datagram: bytes) -> bytes:
        if self._own is None or self._own[0] != transfer:
            self._own = transfer, self._derive(transfer, self._salt)
        self._counter += 1
        box = self._own[1].encrypt(self._counter.to_bytes(12), datagram, None)
        return pack_sealed(transfer, self._salt, self._counter, box)

    def open(self, frames: list[SealedFrame], drops: Counter[str]) -> list[bytes]:
        opened = []
        for frame in frames:
            who, counter = (frame.transfer, frame.salt), frame.counter
            known = self._senders.get(who)
            cipher, latest = known or (self._derive(*who), {})
            try:
                datagram = cipher.decrypt(counter.to_bytes(12), frame.box, None)
            except InvalidTag:
                drops["wrong_key"] += 1
                continue
            # Each place in the window keeps the highest counter that fell there, which rules out both a
            # repeat and a frame too old to tell.
            place = counter % REPLAY_WINDOW
            if latest.get(place, 0) >= counter:
                drops["replayed"] += 1
                continue
            latest[place] = counter
            if known is None:
                self._remember(who, cipher, latest)
            opened.append(datagram)
        return opened

    def keep_only(self, transfer: int) -> None:
        """Free the replay windows of other transfers, which cannot be joined without a fresh welcome."""
        self._senders = {who: kept for who, kept in self._senders.items() if who[0] == transfer}

    def _remember(self, who: tuple[int, bytes], cipher: AESGCM, latest: dict[int, int]) -> None:
        if len(self._senders) >= MAX_SENDERS:
            del self._senders[next(iter(self._senders))]
        self._senders[who] = cipher, latest

    def _derive(self, transfer: int, salt: bytes) -> AESGCM:
        info = b"mwncast 1 frames" + transfer.to_bytes(4)
        return AESGCM(HKDF(SHA256(), 32, salt, info).derive(self._key))
