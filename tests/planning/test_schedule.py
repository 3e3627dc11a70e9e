import math
import random
from itertools import pairwise

import pytest

from mwncast_node.planning.schedule import WHOLE, Schedule, weights_of

SHARES = [0.1397, 0.3309, 0.5294]


def test_weights_sum_to_the_whole_and_stay_near_the_shares():
    draw = random.Random(1)
    for count in (1, 2, 7, 1024):
        parts = [draw.random() for _ in range(count)]
        shares = [part / math.fsum(parts) for part in parts]
        weights = weights_of(shares)
        assert sum(weights) == WHOLE
        assert all(abs(weight - share * WHOLE) <= 1 for weight, share in zip(weights, shares, strict=True))


@pytest.mark.parametrize("first", [0, 2**40])
def test_the_even_schedule_keeps_every_stretch_within_a_few_slots_of_the_shares(first):
    schedule = Schedule(weights_of(SHARES))
    sets = [schedule.set_at(slot) for slot in range(first, first + 3000)]
    for chosen, share in enumerate(SHARES):
        for start in range(0, 2800, 50):
            assert abs(sets[start : start + 200].count(chosen) - 200 * share) < 3
        slots = [slot for slot, on in enumerate(sets) if on == chosen]
        assert max(b - a for a, b in pairwise(slots)) <= 2 / share


def test_the_even_schedule_is_the_fraction_of_slot_times_the_golden_ratio():
    schedule = Schedule(weights_of([0.25, 0.75]))
    for slot in range(1000):
        assert schedule.set_at(slot) == (slot * (1 + 5**0.5) / 2 % 1 >= 0.25)


def test_the_random_schedule_draws_each_slot_by_the_shares_and_apart_from_the_last():
    schedule = Schedule(weights_of(SHARES), "random", seed=7)
    sets = [schedule.set_at(slot) for slot in range(20_000)]
    pairs = list(pairwise(sets))
    for one, first in enumerate(SHARES):
        for other, second in enumerate(SHARES):
            expected = len(pairs) * first * second
            assert abs(pairs.count((one, other)) - expected) < 4 * expected**0.5


def test_a_node_that_joins_late_agrees_if_it_has_the_seed():
    def sets(seed, slots):
        schedule = Schedule(weights_of(SHARES), "random", seed)
        return {slot: schedule.set_at(slot) for slot in slots}

    assert sets(1, range(500, 400, -1)).items() <= sets(1, range(501)).items()
    assert sets(1, range(100)) != sets(2, range(100))


@pytest.mark.parametrize("order", ["even", "random"])
def test_a_set_of_no_weight_is_never_on(order):
    schedule = Schedule([0, WHOLE // 2, 0, WHOLE // 2, 0], order)
    assert {schedule.set_at(slot) for slot in range(2000)} == {1, 3}
