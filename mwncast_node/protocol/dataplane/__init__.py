"""The only code that runs for each datagram. It decides nothing, and works on buffers.

There are two ways in. `Rx.feed` takes buffers from a socket, decrypts and parses them, and sends each symbol
down its transfer's `SymbolPipeline`: check it, count it for its link, decode it and, at a relay, recode. It
stops at each control frame and hands that to the control plane, because a control frame may change what the
next symbol means. `Tx.emit` fills slots from the source's `SymbolEncoder`, frames and encrypts them with
whatever else is queued, and returns buffers for a socket.

The control plane sets bounds and schedules here, and reads counters, once a batch. Nothing here imports it.
"""
