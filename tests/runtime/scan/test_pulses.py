"""Relays and motor valves, checked by what the contacts of a fake device really did."""

import itertools
import math
import random
from collections import deque

import numpy as np
import pytest

from loopwright.runtime.scan.pulses import ThreeStep, TimeProportioned


class Bench:
    """Scans an output once a second. Its readings are `lag` scans old, and a share of its writes is lost."""

    def __init__(self, output, *, lag=0, jitter=0.0, lost=0.0, seed=0):
        self.output, self.jitter, self.lost, self.chance = output, jitter, lost, random.Random(seed)
        self.contacts = (False,) * len(output.contacts)
        self.position, self.stroke, self.offset = 0.5, math.inf, None  # an offset gives it a readback
        self.seen = deque(maxlen=lag + 1)
        self.log, self.dt, self.blocked = [], 0.0, False

    def run(self, scans, command=None, *, driven=True, readable=True):
        for _ in range(scans):
            self.seen.append(
                (self.contacts, math.nan if self.offset is None else self.position + self.offset)
            )
            readings, readback = self.seen[0] if readable else ([None] * len(self.contacts), math.nan)
            self.output.observe(readings, readback, self.dt)
            if command is not None:
                self.output.set_command(command)
            self.output.drive() if driven else self.output.release()
            if driven and readable and self.chance.random() >= self.lost:
                self.contacts = tuple(each.on and not self.blocked for each in self.output.contacts)
            self.dt = 1 + self.chance.uniform(-self.jitter, self.jitter)
            self.log.append((self.contacts, self.dt))
            direction = self.contacts[0] - self.contacts[-1]
            self.position = min(max(self.position + direction * self.dt / self.stroke, 0.0), 1.0)
        return self

    def on_time(self, since=0, contact=0):
        return sum(dt for contacts, dt in self.log[since:] if contacts[contact])

    def spells(self, state, since=0):
        """How long each finished spell with the contacts in this state lasted."""
        runs = itertools.groupby(self.log[since:], key=lambda entry: entry[0])
        spells = [(contacts, sum(dt for _, dt in run)) for contacts, run in runs][:-1]
        return [length for contacts, length in spells if contacts == state]


def motor(position=0.5, stroke=100.0, offset=None, *, min_on=0.0, min_off=0.0, **conditions):
    bench = Bench(ThreeStep(100.0, 1.0, min_on, min_off), **conditions)
    bench.position, bench.stroke, bench.offset = position, stroke, offset
    return bench


def test_a_relay_gives_one_pulse_a_cycle():
    bench = Bench(TimeProportioned(20.0, 1.0)).run(60, 0.3)
    assert [contacts[0] for contacts, _ in bench.log] == ([True] * 6 + [False] * 14) * 3


@pytest.mark.parametrize("duty", [0.0, 0.004, 0.03, 0.333, 0.5, 0.87, 0.98, 0.997, 1.0])
@pytest.mark.parametrize(
    "conditions", [{}, {"jitter": 0.3}, {"lag": 2}, {"lost": 0.1}], ids=lambda keys: "".join(keys) or "clean"
)
def test_a_relays_mean_is_its_command_and_its_least_times_hold(duty, conditions):
    bench = Bench(TimeProportioned(20.0, 1.0, min_on=3.0, min_off=2.5), **conditions).run(20, duty)
    bench.run(2000)
    elapsed = sum(dt for _, dt in bench.log[20:])
    assert bench.on_time(20) == pytest.approx(duty * elapsed, abs=12)  # seconds in 2,000
    assert min(bench.spells((True,)), default=3) >= 2.95 and min(bench.spells((False,)), default=3) >= 2.5
    assert len(bench.spells((True,))) <= elapsed / 20 + 2


@pytest.mark.parametrize("seed", range(5))
def test_a_wandering_command_is_delivered_to_within_a_cycle_with_no_extra_switching(seed):
    bench, chance = Bench(TimeProportioned(17.5, 1.0, 2.0, 2.0)), random.Random(seed)
    commands = [min(max(0.5 + 0.4 * math.sin(n / 90) + chance.gauss(0, 0.1), 0), 1) for n in range(3000)]
    for command in commands:
        bench.run(1, command)
    delivered = np.cumsum([contacts[0] for contacts, _ in bench.log])
    assert np.abs(delivered - np.cumsum(commands)).max() < 17.5 / 2
    assert len(bench.spells((True,))) <= 3000 / 17.5 * 1.05


def test_zero_and_full_act_within_the_cycle():
    bench = Bench(TimeProportioned(60.0, 1.0, min_on=3.0)).run(1, 0.9).run(9, 0.0)
    assert bench.on_time() == 3
    assert bench.run(1, 1.0).contacts == (True,)


def test_heat_that_the_plc_withheld_shows_in_the_readback_and_is_not_made_up():
    bench = Bench(TimeProportioned(20.0, 1.0)).run(100, 0.4)
    bench.blocked = True
    assert bench.run(20).output.in_force == 0.4
    assert bench.run(580).output.in_force == 0.0
    bench.blocked = False
    assert bench.run(200).on_time(700) == pytest.approx(80, abs=5)
    assert bench.output.in_force == 0.4


def test_a_relay_takes_over_the_duty_of_whoever_pulsed_it_but_not_a_contact_left_on():
    bench = Bench(TimeProportioned(20.0, 1.0))
    bench.contacts = (True,)
    assert bench.run(200, driven=False).output.in_force == 0.0
    for on in ([True] * 9 + [False] * 21) * 3:
        bench.contacts = (on,)
        bench.run(1, driven=False)
    assert bench.output.in_force == pytest.approx(0.3)
    assert bench.run(41, driven=False).output.in_force == 0.0


def test_a_relays_duty_outlasts_an_outage():
    bench = Bench(TimeProportioned(20.0, 1.0)).run(42, 0.3).run(3600, driven=False, readable=False)
    bench.run(1, driven=False).run(200)
    assert bench.on_time(-200) == pytest.approx(60, abs=2)


@pytest.mark.parametrize("lag", [0, 1, 3])
@pytest.mark.parametrize("stroke", [75.0, 100.0, 140.0])
@pytest.mark.parametrize("min_on", [0.0, 2.0])
def test_a_motor_with_a_readback_arrives_and_then_rests(stroke, lag, min_on):
    bench = motor(0.2, stroke, 0.0, lag=lag, min_on=min_on).run(10)
    assert bench.on_time() == bench.on_time(contact=1) == 0
    for command in np.linspace(0.05, 0.95, 8)[[6, 1, 2, 7, 3]]:
        bench.run(150, command)
        assert bench.position == pytest.approx(command, abs=0.0075 * max(min_on, 1) + 1e-9)
        assert bench.on_time(-20) == bench.on_time(-20, contact=1) == 0


def test_moves_smaller_than_the_least_pulse_add_up():
    bench = motor(min_on=2.0)
    for command in np.linspace(0.5, 0.7, 1000):
        bench.run(1, command)
    assert bench.position == pytest.approx(0.7, abs=0.015)
    assert set(bench.spells((True, False))) == {2.0} and bench.on_time(contact=1) == 0


@pytest.mark.parametrize("seed", range(12))
def test_the_two_contacts_are_never_on_together_and_a_reversal_rests_first(seed):
    chance = random.Random(seed)
    least = {"min_on": chance.choice([0.0, 2.0]), "min_off": chance.choice([0.0, 3.0])}
    lost = chance.choice([0.0, 0.3])
    bench = motor(offset=chance.choice([None, 0.0]), lag=seed % 4, lost=lost, seed=seed, **least)
    for _ in range(400):
        bench.run(chance.randint(1, 6), chance.choice([0.0, 1.0, chance.random()]))
    states = [contacts for contacts, _ in bench.log]
    assert (True, True) not in states and (True, False) in states and (False, True) in states
    # A device may take the two writes of one scan in either order, so they must never both change.
    assert all(
        sum(before) + sum(after) < 2 or before == after for before, after in itertools.pairwise(states)
    )
    assert min(bench.spells((False, False))) >= max(least["min_off"], 1)
    if not lost:
        assert min(bench.spells((True, False)) + bench.spells((False, True))) >= least["min_on"]


def test_a_contact_that_someone_else_holds_on_keeps_the_other_off():
    bench = motor(lost=1.0)
    bench.contacts = (False, True)
    for _ in range(50):
        assert not bench.run(1, 0.9).output.contacts[0].on


@pytest.mark.parametrize(("start", "end"), [(0.95, 0.0), (0.02, 1.0)])
def test_with_no_readback_an_end_stop_corrects_the_estimate(start, end):
    bench = motor(start, stroke=120.0).run(200, end)
    assert bench.position == bench.output.position == end and bench.contacts == (False, False)
    assert bench.run(200, 0.4).position == pytest.approx(end + (0.4 - end) * 100 / 120, abs=0.01)


def test_lost_writes_do_not_make_the_estimate_drift():
    bench, chance = motor(lost=0.2), random.Random(1)
    for _ in range(100):
        bench.run(80, chance.uniform(0.3, 0.7))
    assert bench.output.position == pytest.approx(bench.position, abs=1e-9)


def test_a_motor_that_ran_on_through_an_outage_is_brought_back():
    bench = motor().run(5, 0.6).run(30, driven=False, readable=False)
    assert bench.position == pytest.approx(0.85)
    assert bench.run(60).position == pytest.approx(0.6, abs=0.0076)


def test_a_shut_valve_whose_transmitter_reads_high_is_not_pulsed_for_ever():
    bench = motor(0.3, offset=0.02).run(400, 0.0)
    assert bench.position == 0 and bench.on_time(200, contact=1) == 0


def test_a_relay_that_someone_else_pulses_is_followed_though_writes_are_refused():
    output = TimeProportioned(cycle=10, period=1)
    output.set_command(0.8)
    output.drive()
    for second in range(40):
        output.release(refused=True)
        output.observe([second % 10 < 3], float("nan"), 1.0)
    assert output.command == pytest.approx(0.3)
