import random
from collections import Counter

import pytest

from loopwright.runtime.standby.membership import Membership
from loopwright.runtime.standby.records import Claim, Instance, Offer


def membership(leases, owners, units, drained=(), pinned=()):
    offers = dict.fromkeys(units, Offer("", 0))
    instances = {lease: Instance(name=str(lease), url="", units=offers) for lease in leases}
    claims = {unit: Claim(instance="", url="", epoch=1, pinned=True) for unit in pinned}
    return Membership(instances, frozenset(map(str, drained)), owners, claims)


@pytest.mark.parametrize("seed", range(30))
def test_moves_in_any_order_end_in_even_shares(seed):
    chance = random.Random(seed)
    leases, units = range(1, chance.randint(2, 7)), [f"unit {n}" for n in range(chance.randint(1, 40))]
    owners = {unit: chance.choice(leases[:2]) for unit in units if chance.random() < 0.7}
    for _ in range(2 * len(units) + 1):
        plan = membership(leases, owners, units).plan
        moves = [(unit, lease) for unit, lease in plan.items() if owners.get(unit) != lease]
        owners |= chance.sample(moves, min(len(moves), chance.randint(1, 3)))
    loads = Counter(owners.values())
    assert (moves, owners.keys()) == ([], set(units))
    assert max(loads.values()) - min(loads[lease] for lease in leases) <= 1


def test_a_death_moves_only_the_orphans():
    units = [f"unit {n}" for n in range(30)]
    before = membership([1, 2, 3], {}, units).plan
    kept = {unit: lease for unit, lease in before.items() if lease != 2}
    after = membership([1, 3], kept, units).plan
    assert kept.items() <= after.items()
    assert Counter(after.values()) == {1: 15, 3: 15}


def test_a_unit_that_a_person_placed_moves_for_a_drain_and_not_for_evenness():
    owners = dict.fromkeys("abc", 1)
    assert membership([1, 2], owners, "abc", pinned="ab").plan == {"a": 1, "b": 1, "c": 2}
    assert membership([1, 2], owners, "abc", pinned="ab", drained=[1]).plan == dict.fromkeys("abc", 2)
