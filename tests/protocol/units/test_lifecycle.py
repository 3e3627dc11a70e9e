"""The tables of states, and the table of timers."""

import pytest

from mwncast_node.protocol.lifecycle import Lifecycle
from mwncast_node.protocol.params import NEVER
from mwncast_node.protocol.receiver import states as session
from mwncast_node.protocol.source import states as source
from mwncast_node.protocol.timers import Timer, TimerTable


def reachable(table, state):
    found, waiting = set(), [state]
    while waiting:
        found.add(state := waiting.pop())
        waiting += set(table[state].values()) - found
    return found


@pytest.mark.parametrize(
    ("table", "states"),
    [(source.TRANSITIONS, source.SourceState), (session.TRANSITIONS, session.SessionState)],
)
def test_every_state_is_used_and_leads_to_the_one_way_out(table, states):
    assert reachable(table, next(iter(states))) == set(states)
    assert all(states.CLOSED in reachable(table, state) for state in states)
    assert len({trigger for row in table.values() for trigger, to in row.items() if to is states.CLOSED}) == 1


def test_a_transition_that_is_not_in_the_table_is_refused():
    life = Lifecycle(session.TRANSITIONS, session.SessionState.DONE)
    with pytest.raises(RuntimeError, match="FAIL"):
        life.fire(session.SessionTrigger.FAIL)
    assert life.state is session.SessionState.DONE


def test_the_next_timer_wakes_the_node_and_a_hold_off_does_not():
    timers = TimerTable()
    assert timers.expired(Timer.CALL, 0) and not timers.expired(Timer.REPORT, 1e9)
    timers.set(Timer.CALL, 1)
    assert timers.next_expiry() == NEVER and not timers.expired(Timer.CALL, 0)
    timers.set(Timer.CHECK, 5)
    timers.set_no_later(Timer.REPORT, 3)
    timers.set_no_later(Timer.REPORT, 4)
    assert timers.next_expiry() == 3
    timers.stop(Timer.REPORT)
    assert timers.next_expiry() == 5
