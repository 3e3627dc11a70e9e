"""A sender and a receiver around flute-alc, which is a library and has no sockets of its own.

The sender is paced by its interface. FLUTE has no feedback, so the parity is set for the crowd's loss.
"""

import argparse
import socket
from pathlib import Path

from flute import receiver, sender

GROUP = ("239.77.0.3", 3400)
SESSION = 1
SYMBOL = 1424
"""The most that fits a 1500-byte packet."""


def send(file: Path, block: int, parity: int) -> None:
    code = sender.Oti.new_reed_solomon_rs28(SYMBOL, block, parity)
    session = sender.Sender(SESSION, code, sender.Config())
    session.add_object_from_buffer(file.read_bytes(), "application/octet-stream", f"file:///{file.name}")
    session.publish()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        while (packet := session.read()) is not None:
            sock.sendto(packet, GROUP)


def receive(out: Path) -> None:
    writer = receiver.ObjectWriterBuilder(str(out))
    session = receiver.Receiver(receiver.UDPEndpoint(*GROUP), SESSION, writer, receiver.Config())
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        sock.bind(GROUP)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(GROUP[0]) + bytes(4))
        while True:
            session.push(sock.recv(2048))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("role", choices=("send", "receive"))
    parser.add_argument("path", type=Path)
    parser.add_argument("--block", type=int, default=208)
    parser.add_argument("--parity", type=int, default=47)
    arguments = parser.parse_args()
    if arguments.role == "send":
        send(arguments.path, arguments.block, arguments.parity)
    else:
        receive(arguments.path)
