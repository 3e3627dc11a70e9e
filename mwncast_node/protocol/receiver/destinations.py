"""Where a transfer's content goes at this node: a store, the node's one stream sink, or nowhere."""

from collections.abc import Callable

from mwncast_node.errors import InputError
from mwncast_node.protocol.receiver.reassembly import (
    SINK_FULL,
    FileReassembly,
    LiveReassembly,
    PipeReassembly,
    Reassembly,
)
from mwncast_node.protocol.storage import OpenStore, StreamSink
from mwncast_node.protocol.wire.frames import Announce, Kind


class QueuedSink:
    """One stream's use of the sink. Until its turn comes the sink seems full, so streams never mix."""

    def __init__(self, sink: StreamSink, has_turn: Callable[[], bool]) -> None:
        self.framed = sink.framed
        self.write = sink.write
        self._sink = sink
        self._has_turn = has_turn

    @property
    def backlog(self) -> int:
        return self._sink.backlog if self._has_turn() else SINK_FULL


def open_reassembly(
    announce: Announce, store: OpenStore | None, sink: StreamSink | None, has_turn: Callable[[], bool]
) -> Reassembly | None:
    """None at a relay that keeps no copy. `has_turn` says when earlier streams are done with the sink."""
    offer = announce.offer
    if store is None and sink is None:
        return None
    if offer.kind is Kind.FILES:
        if store is None:
            raise InputError("the source sends files, so --out must be a folder")
        return FileReassembly(offer, store(offer))
    if sink is None:
        raise InputError("the source sends a stream, so --out must be - or udp://HOST:PORT")
    if offer.max_delay_ms:
        return LiveReassembly(offer, QueuedSink(sink, has_turn), announce.head, announce.extent.sent)
    return PipeReassembly(QueuedSink(sink, has_turn), repairable=bool(announce.report_ms))
