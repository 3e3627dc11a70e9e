"""Plain broadcasts over the built-in medium or over ns-3.

`offers` is {sender: (bytes, packets a second)}. Both return each (time, Delivery), and drops by sender.
"""

import subprocess
from collections import Counter
from pathlib import Path

from mwncast_node.emulation.medium import HOST_JITTER, Delivery, SharedMedium
from mwncast_node.lab.testbed.ns3 import build
from mwncast_node.lab.testbed.ns3.channel import describe


def over_model(topology, air, offers, seconds, seed=1):
    drops = Counter()
    medium = SharedMedium(topology, air, seed, on_drop=lambda sender: drops.update([sender]))
    medium.start_clock(0)
    for sender, (size, rate) in offers.items():
        for number in range(int(seconds * rate)):
            medium.send(sender, size, number, number / rate)
    arrived = []
    while (now := medium.deadline()) < seconds:
        arrived += [(now, delivery) for delivery in medium.advance(now)]
    return arrived, drops


def over_ns3(topology, air, offers, seconds, seed=1):
    names = (topology.source, *topology.receivers)
    script = f"{describe(topology, air, seed)}{seconds} {HOST_JITTER}\n"
    script += "".join(f"{names.index(sender)} {size} {rate}\n" for sender, (size, rate) in offers.items())
    program = build.ns3_program(Path(__file__).with_suffix(".cc"))
    output = subprocess.run([program], input=script, capture_output=True, text=True, check=True, timeout=150)
    arrived, drops = [], Counter()
    for event, sender, *rest in map(str.split, output.stdout.splitlines()):
        if event == "dropped":
            drops[names[int(sender)]] += 1
        else:
            receiver, number, time = rest
            arrived.append((float(time), Delivery(names[int(sender)], names[int(receiver)], int(number))))
    return arrived, drops


def by_link(arrived):
    return Counter(delivery[:2] for _, delivery in arrived)
