"""Encryption of whole frames with AES-256-GCM. See docs/security.md for what it does and does not stop."""

from collections import Counter
from collections.abc import Collection, Iterable
from itertools import compress

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from mwncast_node.protocol.wire.cipher import FrameCipher, best_cipher
from mwncast_node.protocol.wire.datagrams import DatagramBatch, join_datagrams, split_datagrams
from mwncast_node.protocol.wire.frames import SEAL_OVERHEAD, SealedFrame, pack_sealed, parse

REPLAY_WINDOW = 1 << 13
MAX_SENDERS = 1 << 15
KEY_LIMIT = 1 << 36
"""Bytes of sealed frames after which a sender takes a new salt, and so new keys.

That is under 2^32 blocks for one key, at which AES-GCM's bound on an eavesdropper's advantage is about 2^-65.
"""
_WINDOW_MASK = (1 << REPLAY_WINDOW) - 1


class _PeerKey:
    """Another process's key, and which of its latest counters have been seen."""

    def __init__(self, cipher: FrameCipher) -> None:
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
        self._sealed_bytes = 0
        """With this salt."""
        self._own: tuple[int, FrameCipher] | None = None
        self._senders: dict[tuple[int, bytes], _PeerKey] = {}
        self._latest: _PeerKey | None = None
        """The sender that was last heard. It is tried first, which spares most batches any parsing."""

    def protect(self, transfer: int, frames: DatagramBatch) -> DatagramBatch:
        size = frames.size + SEAL_OVERHEAD
        if self._sealed_bytes + size * frames.count > KEY_LIMIT:
            self._salt = HKDF(SHA256(), len(self._salt), self._salt, b"mwncast 1 next salt").derive(self._key)
            self._sealed_bytes, self._own = 0, None
        if self._own is None or self._own[0] != transfer:
            self._own = transfer, self._derive(transfer, self._salt)
        first, self._counter = self._counter + 1, self._counter + frames.count
        self._sealed_bytes += size * frames.count
        return DatagramBatch(self._own[1].seal(frames, first), size, frames.count)

    def unprotect(self, batches: Iterable[DatagramBatch], drops: Counter[str]) -> list[DatagramBatch]:
        """Decrypt datagrams, and drop those that are not sealed, or are forged or replayed."""
        opened: list[DatagramBatch] = []
        for batch in batches:
            done = 0
            while done < batch.count:
                done += self._open_run(batch.part(done, batch.count) if done else batch, opened, drops)
        return opened

    def _open_run(self, batch: DatagramBatch, opened: list[DatagramBatch], drops: Counter[str]) -> int:
        """Deal with the first datagram, and any after it from the same sender. Returns how many that was."""
        if self._latest and (count := self._open_from(self._latest, batch, opened, drops)):
            return count
        first = bytes(batch.data[: batch.size])
        match parse([first], drops):
            case [SealedFrame(transfer, salt, counter, box)]:
                pass
            case others:
                drops.update("unkeyed" for _ in others)
                return 1
        if (usual := pack_sealed(transfer, salt, counter, box)) != first:
            batch = DatagramBatch(usual, len(usual), 1)
        sender = self._senders.get((transfer, salt)) or _PeerKey(self._derive(transfer, salt))
        if count := self._open_from(sender, batch, opened, drops):
            self._remember((transfer, salt), sender)
            return count
        drops["wrong_key"] += 1
        return 1

    def _open_from(
        self, sender: _PeerKey, batch: DatagramBatch, opened: list[DatagramBatch], drops: Counter[str]
    ) -> int:
        """As `_open_run`, for as many of the first datagrams as this sender sealed. That may be none."""
        data, counters = sender.cipher.open(batch)
        if not counters:
            return 0
        frames = [DatagramBatch(data, batch.size - SEAL_OVERHEAD, len(counters))]
        fresh = sender.admit(counters)
        if replayed := fresh.count(False):
            drops["replayed"] += replayed
            frames = join_datagrams(compress(split_datagrams(frames), fresh))
        opened += frames
        return len(counters)

    def keep_only(self, transfers: Collection[int]) -> None:
        """Free the replay windows of other transfers, which cannot be joined without a fresh welcome."""
        self._senders = {who: kept for who, kept in self._senders.items() if who[0] in transfers}
        self._latest = None

    def _remember(self, who: tuple[int, bytes], sender: _PeerKey) -> None:
        self._senders[who] = self._latest = sender
        if len(self._senders) > MAX_SENDERS:
            del self._senders[next(iter(self._senders))]

    def _derive(self, transfer: int, salt: bytes) -> FrameCipher:
        info = b"mwncast 1 frames" + transfer.to_bytes(4)
        return best_cipher()(HKDF(SHA256(), 32, salt, info).derive(self._key), transfer, salt)
