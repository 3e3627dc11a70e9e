"""The baseline for loopback: two Python processes that do nothing but move offloaded batches.

Run it in a namespace. It prints the bytes a second that arrive, with and without msgpack on each datagram.
"""

import json
import multiprocessing
import socket
import struct
import sys
import time

import msgpack

GROUP = ("239.77.0.4", 7747)
LOOPBACK = socket.inet_aton("127.0.0.1")
UDP_SEGMENT, UDP_GRO = 103, 104
PAYLOAD = bytes(1430)
BATCH = 44


def _frame(number: int) -> bytes:
    return msgpack.packb((1 << 40 | number, PAYLOAD))


SIZE = len(_frame(0))


def _send(framed: bool, seconds: float) -> None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, LOOPBACK)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
        notes = [(socket.IPPROTO_UDP, UDP_SEGMENT, struct.pack("H", SIZE))]
        batch, pack, end = [bytes(SIZE * BATCH)], msgpack.Packer().pack, time.monotonic() + seconds
        while time.monotonic() < end:
            if framed:
                batch = [pack((1 << 40 | number, PAYLOAD)) for number in range(BATCH)]
            sock.sendmsg(batch, notes, 0, GROUP)


def rate(framed: bool, seconds: float) -> float:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 8 << 20)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 0, 300_000))
        sock.setsockopt(socket.IPPROTO_UDP, UDP_GRO, 1)
        sock.bind(GROUP)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(GROUP[0]) + LOOPBACK)
        sender = multiprocessing.Process(target=_send, args=(framed, seconds))
        sender.start()
        view, total = memoryview(bytearray(1 << 16)), 0
        while True:
            try:
                size = sock.recv_into(view)
            except BlockingIOError:
                if not sender.is_alive():
                    return total // SIZE * len(PAYLOAD) / seconds
                continue
            total += size
            if framed:
                for at in range(0, size, SIZE):
                    msgpack.unpackb(view[at : at + SIZE])


if __name__ == "__main__":
    duration = float(sys.argv[1])
    print(json.dumps({"bare": rate(False, duration), "framed": rate(True, duration)}))
