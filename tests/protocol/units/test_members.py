"""The source's table of members."""

import pytest

from mwncast_node.protocol.params import CALL_TIMEOUT, SILENCE_TIMEOUT
from mwncast_node.protocol.settings import SendOptions
from mwncast_node.protocol.source.members import MemberTable
from mwncast_node.protocol.wire.frames import SOURCE, State
from tests.protocol.units.samples import report
from tests.scenario import PAPER


class Members(MemberTable):
    def __init__(self, **options):
        self.log = []
        super().__init__("s", SendOptions(**options), self.log)

    def hear(self, now=0.0, **fields):
        if member := self.on_report(report(**fields), now):
            self.expect_report(member, 0.1, 0.0, now)
        return member

    def kinds(self):
        return [event.kind for event in self.log]


def test_an_older_report_changes_nothing():
    members = Members()
    member = members.hear(number=5, held=500)
    assert members.hear(number=5, held=0) is members.hear(number=4, state=State.FAILED) is None
    assert (member.report.held, member.pending, members.kinds()) == (500, True, ["joined"])


def test_the_sources_id_is_not_admitted():
    members = Members()
    assert members.hear(node=SOURCE) is None and not len(members)


def test_namesakes_get_labels_and_go_by_id_in_a_plan():
    members = Members()
    labels = [members.hear(node=node, name=name).label for node, name in enumerate(["a", "a", "s", "b"], 1)]
    assert labels == ["a", "a#2", "s#2", "b"]
    assert [members.key(label) for label in labels] == [1, 2, 3, "b"]


@pytest.mark.parametrize(("options", "missing"), [({"expect": 3}, 2), ({"topology": PAPER}, 2), ({}, 0)])
def test_it_counts_who_is_missing(options, missing):
    members = Members(**options)
    members.hear(name="r1")
    assert members.missing == missing


def test_an_overdue_relay_is_called_then_planned_around_then_given_up_and_may_return():
    members = Members()
    relay = members.hear(can_relay=True)
    assert members.review(0.3) == []
    assert members.review(1.0) == [1] and relay.can_send(1.0)
    assert not relay.can_send(1.01 + CALL_TIMEOUT) and relay.pending
    assert members.review(SILENCE_TIMEOUT) == [] and relay.error == "went silent"
    members.hear(20.0, number=2, can_relay=True)
    assert relay.pending and relay.can_send(20.0)
    assert members.kinds() == ["joined", "silent", "returned"]


def test_a_finished_receiver_is_not_missed():
    members = Members()
    member = members.hear(state=State.DONE)
    assert members.review(1.0) == members.review(100.0) == []
    assert member.ok and member.status(0).state == "done"


def test_links_add_up_from_totals_even_when_reports_are_lost():
    members = Members()
    members.hear(node=2, name="relay")
    members.hear(links=((SOURCE, 5, 10), ("relay", 9, 10), ("stranger", 1, 1)))
    member = members.hear(number=9, links=((SOURCE, 50, 100), (2, 15, 15)))
    totals = {name: (link.total_heard, link.total_tried) for name, link in member.links.items()}
    assert totals == {"s": (50, 100), "relay": (24, 25)}


def test_a_dismissed_node_stays_dismissed():
    members = Members()
    members.dismiss(member := members.hear(), "is too slow")
    members.hear(number=2)
    assert (member.pending, member.error, member.status(0).state) == (False, "is too slow", "dismissed")
