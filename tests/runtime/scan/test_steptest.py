"""Step tests on the simulated clock: what they write, what they record, and every way in which they end."""

from asyncio import sleep

import numpy as np
import pytest

from loopwright.adapters import Quality
from loopwright.config import InputError, Refusal
from loopwright.config.steptest import StepPlan
from support.fake_unit import now, simulated

PLAN = {"moves": {"va": [-5, 5], "vb": [0, 2]}, "settle": "10s", "bands": {"a": [40, 60]}}


@pytest.fixture
def unit(unit):
    unit.site["loops"] = {"a": {}, "b": {}}
    unit.use_watchdog()
    unit.memory.update(permit=1, active=1)
    return unit


def start(unit, **changes):
    test = unit.runtime.scanner.plan_steptest(StepPlan.parse(PLAN | changes))
    unit.runtime.commands.start_steptest(test, "tester")
    return test


async def follow(test, seconds=1000):
    rows, end = [], now() + seconds
    while test.running and now() < end:
        await sleep(1)
        rows += test.collect(test.first_row)[len(rows) :]
    return np.array(rows, float)


@simulated
async def test_steps_go_up_down_and_back_and_the_record_shows_what_was_in_force(unit):
    async with unit.running() as runtime:
        unit.plc.program = lambda: unit.memory.update(a=49 + (unit.memory["va"] - 63))
        test = start(unit)
        time, va, vb, a, _ = (await follow(test)).T
        entries = await runtime.state_writer.audit(2)
    assert (unit.plc.written("va"), unit.dcs.written("vb")) == ([63, 68, 58, 63], [30, 32, 30])
    assert (test.aborted, test.columns, test.duration) == (None, ["va", "vb", "a", "b"], 54)
    assert time[np.flatnonzero(np.diff(va)) + 1] == pytest.approx([4.5, 14.5, 24.5], abs=0.01)
    assert (a[1:] - 49).tolist() == (va[:-1] - 63).tolist()  # each pv answers the mv of the row before
    assert vb.max() == 32
    assert [(entry.who, entry.new) for entry in entries] == [
        ("tester", "from va = 63, vb = 30"),
        ("service", "complete"),
    ]


@pytest.mark.parametrize("count", [1, 2, 5])
def test_binary_sequences_are_uncorrelated_over_two_settling_times(count):
    plan = StepPlan.parse(
        {"moves": {f"u{n}": [-1, 1] for n in range(count)}, "settle": "1h", "signal": "binary"}
    )
    signals = np.array([row for row in plan.offsets() if any(row)])
    for lag in range(10):
        correlation = signals.T @ np.roll(signals, lag, axis=0)
        assert (correlation == (np.eye(count) * (len(signals) + 1) if lag == 0 else 0) - 1).all()


@pytest.mark.parametrize(
    ("upset", "reason"),
    [
        (lambda unit: unit.memory.update(a=60.5), "outside its band of 40 to 60"),
        (lambda unit: unit.memory.update(b=101.0), "outside its band of 0 to 100"),
        (lambda unit: unit.dcs.qualities.update(b=Quality.UNCERTAIN), '"b" is not usable'),
        (lambda unit: setattr(unit.dcs, "state", "absent"), '"b" is not usable'),
        (lambda unit: unit.memory.update(va=66.0), "reads 66 where 68 was written"),
    ],
)
@simulated
async def test_trouble_ends_the_test_and_restores_the_outputs(unit, upset, reason):
    async with unit.running():
        test = start(unit)
        await follow(test, 10)
        assert unit.memory["va"] == 68
        upset(unit)
        await sleep(3 if "not usable" in reason else 2)  # it is the third bad sample that counts
        assert unit.memory["va"] == 63
        await sleep(2)
        assert (test.stage, test.unrestored) == ("over", {})
        assert reason in test.aborted


@simulated
async def test_a_test_outlives_its_command_by_seconds_and_returns_at_the_rate_limit(unit):
    unit.site["loops"]["a"]["rate"] = 2.0
    async with unit.running():
        test = start(unit, settle="1min")
        await follow(test, 30)
        await sleep(10)
        assert ("contact was lost" in test.aborted, test.stage) == (True, "over")
    assert unit.plc.written("va") == [63, 65, 67, 68, 66, 64, 63]


@simulated
async def test_an_output_counts_as_restored_only_once_it_has_been_read_back(unit):
    async with unit.running():
        test = start(unit)
        await follow(test, 10)
        unit.plc.refusing = {"va"}
        test.abort("enough")
        await sleep(10)
        assert (test.stage, test.unrestored) == ("over", {"va": 63})


@simulated
async def test_stopping_the_service_restores_first(unit):
    async with unit.running() as runtime:
        await follow(start(unit), 10)
        await runtime.end_steptest()
    assert unit.memory["va"] == 63


@pytest.mark.parametrize(("away", "restored"), [(2, True), (30, False)])
@simulated
async def test_without_the_permit_nothing_is_written_and_a_late_return_moves_nothing(unit, away, restored):
    async with unit.running():
        test = start(unit, moves={"vb": [0, 2], "va": [0, 5]}, signal="binary")
        while (unit.memory["va"], unit.memory["vb"]) != (68, 32):
            await follow(test, 1)
        unit.memory.update(permit=0, active=0)
        lost = now()
        await sleep(away)
        assert (unit.plc.written("va", lost), unit.memory["vb"]) == ([], 30)
        unit.memory.update(permit=1, active=1)
        await sleep(10)
        assert "can no longer be moved" in test.aborted
        assert (unit.memory["va"], test.unrestored) == ((63, {}) if restored else (68, {"va": 63}))


def read_back_a_slow_valve(unit, lag):
    unit.add_tags("position")
    unit.site["loops"]["a"]["readback"] = "position"
    memory = unit.memory
    memory["position"] = 63.0
    unit.plc.program = lambda: memory.update(position=(memory["va"] + lag * memory["position"]) / (lag + 1))


@pytest.mark.parametrize("lag", [5, 1000])
@simulated
async def test_a_valve_that_lags_does_not_end_the_test(unit, lag):
    read_back_a_slow_valve(unit, lag)
    async with unit.running():
        await follow(test := start(unit, moves={"va": [-20, 20]}, settle="60s"))
    assert (test.aborted, unit.plc.written("va")) == (None, [63, 83, 43, 63])


@pytest.mark.parametrize("readback", [False, True])
@pytest.mark.parametrize("through", ["us", "the plc"])
@simulated
async def test_an_operators_move_ends_the_test_and_stands(unit, through, readback):
    if readback:
        read_back_a_slow_valve(unit, 5)
    async with unit.running():
        test = start(unit)
        await follow(test, 10)
        await unit.command("a", output=20.0) if through == "us" else unit.memory.update(va=20.0)
        await sleep(10)
        assert (unit.memory["va"], test.stage, test.unrestored) == (20, "over", {"va": 63})


@simulated
async def test_what_cannot_be_tested_is_refused_before_anything_moves(unit):
    async with unit.running() as runtime:
        for changes, error, reason in [
            ({"moves": {"va": [-5, 40]}}, InputError, "move from 63: the output 103 is outside"),
            ({"moves": {"av": [0, 1]}}, InputError, "not the mv"),
            ({"moves": {"va": [1, 2]}}, InputError, "with down <= 0 and up >= 0"),
            ({"bands": {"c": [0, 1]}}, InputError, "not a tag"),
            ({"settle": "2s"}, InputError, "five scan periods"),
            ({"bands": {"a": [50, 60]}}, Refusal, "outside its band"),
        ]:
            with pytest.raises(error, match=reason):
                start(unit, **changes)
        await unit.command("b", mode="auto")
        await sleep(1)
        with pytest.raises(Refusal, match="must be in manual"):
            start(unit)
        start(unit, moves={"va": [0, 1]})
        with pytest.raises(Refusal, match="already running"):
            start(unit, moves={"va": [0, 1]})
        with pytest.raises(Refusal, match="step test is running"):
            await runtime.reload("tester")
    assert unit.plc.written("va") == [63]


@simulated
async def test_a_slow_answer_leaves_a_hole_in_the_record_and_does_not_end_the_test(unit):
    unit.site["devices"]["plc"]["timeout"] = "20s"
    async with unit.running():
        test = start(unit)
        await follow(test, 10)
        unit.plc.latency = 8.0
        await follow(test, 2)
        unit.plc.latency = 0.001
        rows = await follow(test)
    assert (test.aborted, 58 in unit.plc.written("va"), unit.memory["va"]) == (None, True, 63)
    assert 0 < np.isnan(rows[:, 3]).sum() < 8


@pytest.mark.parametrize("tag", ["a", "va"])
@simulated
async def test_a_flaky_signal_does_not_end_the_test(unit, tag):
    def flicker():
        unit.plc.qualities[tag] = Quality.BAD if int(now()) % 7 < 2 and now() > 3 else Quality.GOOD

    unit.plc.program = flicker
    async with unit.running():
        test = start(unit)
        await follow(test, int(test.duration) + 10)
    assert (test.stage, test.aborted, test.unrestored) == ("over", None, {})
    assert (max(unit.plc.written("va")), unit.memory["va"]) == (68, 63)
