from hypothesis import given
from hypothesis import strategies as st

from mwncast_node.ranges import RangeSet

point = st.integers(0, 30)


def members(ranges):
    return [n for start, stop in ranges for n in range(start, stop)]


@given(st.lists(st.tuples(st.booleans(), point, point)), point, point)
def test_behaves_as_a_set_of_integers(steps, low, high):
    ranges, model = RangeSet(), set()
    for adding, start, stop in steps:
        (ranges.add if adding else ranges.remove)(start, stop)
        (model.update if adding else model.difference_update)(range(start, stop))
    assert members(ranges) == sorted(model)
    assert ranges.total == len(model)
    assert len(ranges) == sum(n - 1 not in model for n in model)
    assert members(ranges.within(low, high)) == [n for n in range(low, high) if n in model]
    assert members(ranges.gaps(low, high)) == [n for n in range(low, high) if n not in model]
    assert ranges.reach(low) == min(set(range(low, 32)) - model)
    first = min((n for n in model if n >= low), default=None)
    assert ranges.following(low) == (None if first is None else (first, ranges.reach(first)))
