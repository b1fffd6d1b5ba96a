"""The checker, on a made-up history and on copies of it with one thing wrong."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from standby.checker import Command, History, Loop, Request, Sighting, check_history, seal

SETPOINT, MODE = ("level", "setpoint"), ("level", "mode")
STEP = 0.125  # one scan's integral action: ki 0.125, an error of 10, and 0.1 s


class Story:
    """Instance a controls in epoch 1, until 1.3 s. Then b, which has been reading all along, takes over."""

    def __init__(self, count=0.0):
        self.count, self.requests, self.arrivals, self.changes = count, [], [], [(0.0, 50.0)]
        self.pv = [(0.0, 40.0), (9.0, 40.0)]
        self.scans = {name: [n / 10 - 0.001 for n in range(90)] for name in "ab"}
        first = {SETPOINT: 50.0, MODE: "auto", "gains": (1.0, 0.125)}
        self.commands = [Command(*each, -1, -1, "acknowledged") for each in first.items()]
        self.sightings = []
        for n in range(4):
            self.write(1 + n / 10, "a", 1, 50 + n * STEP)
        self.left_at = 50 + 3 * STEP

    def write(self, time, instance, epoch, valve, arrives=0.001, applied=True, seal_of=None):
        scale, beat = self.count or 1, round(10 * time)
        rest = {"epoch": epoch, "heartbeat": beat, "ready": 1}
        rest["seal"] = seal([epoch, beat, 1, (seal_of or valve) / scale])
        self.requests += [
            Request(time, instance, {"valve": valve / scale}),
            Request(time + 1e-4, instance, rest),
        ]
        self.arrivals += [(time + arrives, tag, value) for tag, value in (rest | {"valve": valve}).items()]
        if applied:
            self.changes.append((time + arrives, valve))

    def take_over(self, *moves):
        for n, move in enumerate(np.cumsum(moves)):
            self.write(4 + n / 10, "b", 2, self.left_at + move)
        return self

    def command(self, subject, value, sent, outcome="acknowledged", answered=None):
        self.commands.append(Command(subject, value, sent, answered or sent + 0.01, outcome))

    def verdict(self):
        at, valve = np.array(sorted(self.changes)).T
        time = np.union1d(at, np.arange(0, 9, 0.005))
        signals = {
            "valve": valve[np.searchsorted(at, time, "right") - 1],
            "level": np.interp(time, *np.array(self.pv).T),
        }
        loops, arrivals = [Loop("level", "valve", self.count)], sorted(self.arrivals)
        records = (self.requests, self.scans, arrivals, time, signals, self.commands, self.sightings)
        return check_history(History(0.1, loops, ["valve"], *records))


def test_the_checker_imports_nothing_of_the_product():
    program = (
        "import sys, standby.checker, standby.relays; assert not any('loopwright' == m for m in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=Path(__file__).parents[1], check=True)


def test_its_seal_is_the_documented_one():
    assert seal([5, 2, True, 63.0]) == 2310992


@pytest.mark.parametrize("count", [0.0, 1 / 64])
def test_a_clean_takeover_passes(count):
    verdict = Story(count).take_over(0, STEP, STEP).verdict()
    assert (verdict.faults, verdict.moves, verdict.stale_frames) == ([], 5, 0)
    assert 0.7 < verdict.first_moves[2, "valve"] < 1


@pytest.mark.parametrize(("applied", "kinds"), [(False, set()), (True, {"old epoch"})])
def test_a_late_write_may_arrive_but_not_be_applied_however_small(applied, kinds):
    story = Story().take_over(0, STEP / 2, STEP)
    story.write(1.4, "a", 1, story.left_at + STEP, arrives=3.0, applied=applied)
    assert (story.verdict().kinds, story.verdict().stale_frames) == (kinds, 1)


def test_an_old_epoch_is_over_once_a_newer_frame_has_arrived_even_if_that_moved_nothing():
    for arrives, kinds in ((2.0, set()), (3.0, {"old epoch"})):
        story = Story().take_over(0)
        story.write(1.4, "a", 1, story.left_at + STEP, arrives=arrives)
        assert story.verdict().kinds == kinds


def test_a_value_outside_any_sealed_frame_must_not_be_applied():
    story = Story().take_over(0)
    story.write(4.1, "b", 2, story.left_at + STEP, seal_of=1.0)
    assert story.verdict().kinds == {"unsealed write"}


def test_two_instances_must_not_share_an_epoch():
    story = Story()
    story.write(4.0, "b", 1, story.left_at)
    assert story.verdict().kinds == {"shared epoch"}


@pytest.mark.parametrize("moves", [(-3 * STEP,), (0, 1.5 * STEP), (0, 27 * STEP), (0, 0, 0, 2 * STEP)])
def test_more_than_one_scan_of_integral_action_is_a_bump(moves):
    assert Story().take_over(*moves).verdict().kinds == {"bump"}


def test_half_a_frame_left_by_a_kill_does_not_date_the_next():
    story = Story()
    story.requests.append(Request(0.5, "b", {"valve": 1.0}))
    story.write(1.4, "a", 1, story.left_at + 2 * STEP)
    story.left_at += 2 * STEP
    story.scans["b"] = [time for time in story.scans["b"] if time < 0.3 or time > 3]
    assert story.take_over(0).verdict().kinds == {"bump"}


def test_scans_that_a_slow_link_hid_may_add_up():
    story = Story()
    story.scans["a"] = [time for time in story.scans["a"] if not 1.35 < time < 1.55]
    story.write(1.6, "a", 1, story.left_at + 3 * STEP)
    assert story.verdict().faults == []


def test_the_same_owner_must_not_integrate_a_pause():
    for move, kinds in ((STEP, set()), (17 * STEP, {"bump"})):
        story = Story()
        story.scans["a"] = [time for time in story.scans["a"] if not 1.35 < time < 2.95]
        story.write(3.0, "a", 1, story.left_at + move)
        assert story.verdict().kinds == kinds


def test_after_a_pause_the_limit_is_one_scan_again():
    story = Story()
    story.scans["a"] = [time for time in story.scans["a"] if not 1.35 < time < 2.95]
    story.write(3.0, "a", 1, story.left_at)
    story.write(3.1, "a", 1, story.left_at + 1.5 * STEP)
    assert story.verdict().kinds == {"bump"}


def test_proportional_action_is_allowed_for_one_scan_and_not_for_the_gap():
    for move, kinds in ((0.375, set()), (1.0, {"bump"})):
        story = Story()
        story.pv = [(0.0, 40.0), (1.4, 40.0), (4.4, 34.0)]  # 0.2 a scan
        assert story.take_over(0, move).verdict().kinds == kinds


def test_a_frame_that_never_arrived_leaves_its_step_to_the_next():
    story = Story().take_over(0)
    story.write(4.1, "b", 2, story.left_at + STEP, arrives=4.0, applied=False)
    story.write(4.2, "b", 2, story.left_at + 2 * STEP)
    assert story.verdict().faults == []


def test_a_loop_in_manual_must_not_move_at_all():
    story = Story()
    story.command(MODE, "manual", 1.35)
    assert story.take_over(0, STEP).verdict().kinds == {"bump"}


@pytest.mark.parametrize(
    ("subject", "old", "new"),
    [(SETPOINT, 50.0, 51.0), (MODE, "auto", "manual"), ("gains", (1.0, 0.125), (2.0, 1.0))],
)
@pytest.mark.parametrize(
    ("outcome", "old_passes", "new_passes"),
    [("acknowledged", False, True), ("refused", True, False), ("unknown", True, True)],
)
def test_what_the_next_owner_may_have(subject, old, new, outcome, old_passes, new_passes):
    fault = "refused command in force" if outcome == "refused" else "lost command"
    for value, passes in ((old, old_passes), (new, new_passes)):
        story = Story()
        story.command(subject, new, 1.35, outcome)
        story.sightings.append(Sighting(subject, value, 5.0, 5.1))
        assert story.verdict().kinds == (set() if passes else {fault})


def test_an_unanswered_command_must_not_undo_a_later_one_unless_they_overlap():
    for given_up, kinds in ((2.0, {"lost command"}), (4.8, set())):
        story = Story()
        story.command(SETPOINT, 51.0, 1.35, "unknown", answered=given_up)
        story.command(SETPOINT, 52.0, 4.5)
        story.sightings.append(Sighting(SETPOINT, 51.0, 5.0, 5.1))
        assert story.verdict().kinds == kinds
