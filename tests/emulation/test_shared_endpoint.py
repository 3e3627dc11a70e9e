import pytest

from mwncast_node import NodeOptions
from mwncast_node.emulation.phy import Air, carried_rate
from mwncast_node.emulation.shared_endpoint import SharedMediumEndpoint
from mwncast_node.errors import InputError
from mwncast_node.lab.virtual import VirtualNetwork
from mwncast_node.protocol.endpoint import Endpoint
from tests.scenario import Scenario, content, table

LINE = table({("s", "a"): 0.9, ("a", "b"): 0.9})
AIR = Air(2, fading=True)


class Loopback(VirtualNetwork):
    """As on a host, a sender gets its own frames too."""

    def _spread(self, sender, channel, datagrams):
        for label in list(self._members.get(channel, ())):
            self._arrive(label, channel, datagrams)


class Copies(Scenario):
    """Each node has its own copy of the medium, as a daemon does."""

    def start(self, label, machine):
        self.machines[label] = machine
        self.network.add(label, SharedMediumEndpoint(Endpoint(machine), self.emulate, AIR, self.seed))
        return machine


def seconds_to_send(scenario, data):
    scenario.nodes(relays="all")
    scenario.source(data, topology=LINE, rate=700e3)
    result = scenario.run()
    scenario.assert_exact(data)
    return result.seconds


@pytest.mark.slow
@pytest.mark.parametrize("key", [None, bytes(32)], ids=["plain", "keyed"])
def test_a_copy_at_each_node_behaves_as_one_medium_does(key):
    data, copies = content(400_000), Copies(LINE, key=key)
    copies.network = Loopback()
    seconds = seconds_to_send(copies, data)
    assert seconds == pytest.approx(seconds_to_send(Scenario(LINE, key=key, air=AIR), data), rel=0.2)
    assert copies.result("b").links["a"].prp < 0.95


def test_a_copy_carries_no_more_than_the_air():
    data, copies = content(100_000), Copies(table({("s", "a"): 1.0}))
    copies.network = Loopback()
    copies.nodes()
    copies.source(data, expect=1, rate=10e6)
    assert copies.run().seconds > 8 * len(data) / carried_rate(AIR.phy)


def test_the_flags_need_each_other():
    with pytest.raises(InputError, match="--phy needs --emulate"):
        NodeOptions(phy=6)
    with pytest.raises(InputError, match="--fading needs --phy"):
        NodeOptions(emulate=LINE, fading=True)
