"""Processes that share a key file must not share a salt, or their AES-GCM keys and nonces would repeat."""

from contextlib import ExitStack, suppress

import msgpack

from mwncast_node import make_key
from mwncast_node.net.channels import Network
from mwncast_node.protocol.wire.frames import REPORT_CHANNEL


def salts_heard(sockets):
    salts = set()
    for sock in sockets:
        with suppress(BlockingIOError):
            while True:
                _tag, _transfer, salt, _counter, _ciphertext = msgpack.unpackb(sock.recv(1 << 16))
                salts.add(salt)
    return salts


def test_every_process_has_a_salt_of_its_own_even_when_a_command_is_repeated(daemons, sample, tmp_path):
    file, key = sample(1000), tmp_path / "site.key"
    make_key(key)
    network, salts = Network(None, daemons.group, daemons.port), set()
    with ExitStack() as stack:
        sockets = [stack.enter_context(network.listener(channel)) for channel in (0, REPORT_CHANNEL)]
        for _ in range(2):
            receiver = daemons.receiver("r1", "--key-file", key, ready=False)
            daemons.source(file, "--key-file", key, "--expect", 1).wait()
            receiver.wait()
            salts |= salts_heard(sockets)
    assert len(salts) == 4
