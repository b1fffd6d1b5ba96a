"""Starts, transfers, retunes and gaps: none may move the output by more than one scan's integral action."""

import numpy as np
import pytest

from loopwright.config import InputError, Loop, Refusal
from support.bench_loop import Bench, tuning

PI = {"kp": 2.0, "ki": 0.1}
PID = {**PI, "kd": 20.0, "c": 1.0}


@pytest.mark.parametrize("start", ["auto", "manual"])
def test_the_first_write_is_the_readback_and_waits_for_a_good_one(start):
    bench = Bench(tuning(PID), y0={"start": start}, start=63.0, setpoint=80.0)
    bench.readback = lambda valve: valve * np.nan
    assert np.isnan(bench.run(5)).all()
    assert bench.modes == ["waiting"]
    bench.readback = lambda valve: valve
    assert bench.scan()[0] == 63.0


@pytest.mark.parametrize(("start", "edge"), [(95.0, 80.0), (2.0, 20.0)])
@pytest.mark.parametrize(
    ("period", "settings", "step"), [(0.1, {}, 0.06), (60, {}, 0.6), (1, {"rate": 0.2}, 0.2)]
)
def test_a_readback_outside_the_limits_is_ramped_inside(start, edge, period, settings, step):
    bench = Bench(tuning(PI), start=start, limits=(20.0, 80.0), period=period, **settings)
    outputs = bench.run(400)[:, 0]
    assert outputs[0] == start
    assert np.abs(np.diff(outputs)).max() == pytest.approx(step)
    assert outputs[-1] == pytest.approx(edge)


@pytest.mark.parametrize("gains", [PI, PID, {"kp": 2.0}])
def test_manual_to_auto_just_after_the_error_has_jumped(gains):
    bench = Bench(tuning(gains), y0={"start": "manual"})
    bench.run(3)
    bench.pv[0] = 45
    bench.scan()
    bench.command(setpoint=55.0, mode="auto")
    assert bench.run(4)[:, 0] == pytest.approx(50 + 10 * gains.get("ki", 0) * np.arange(4))


def test_tripled_gains_with_an_error_present():
    bench = Bench(tuning(PID), setpoint=60.0)
    before = bench.run(5)[-1, 0]
    bench.controller.retune(tuning({"kp": 6.0, "ki": 0.3, "kd": 60.0, "b": 0.5}))
    assert bench.run(3)[:, 0] == pytest.approx(before + 3 * np.arange(1, 4))


def test_new_limits_ramp_the_output_inside():
    bench = Bench(tuning(PI))
    bench.run(2)
    bench.controller.retune(tuning(PI), {"y0": Loop(limits=(0.0, 40.0))})
    assert bench.run(2)[:, 0] == pytest.approx([49.6, 49.2])


def test_a_retune_cannot_change_the_pairing():
    with pytest.raises(InputError, match="pairing"):
        Bench(tuning(PI)).controller.retune(tuning({**PI, "mv": "other"}))


@pytest.mark.parametrize("elapsed", [3600.0, -5.0, np.nan])
def test_a_gap_is_not_integrated_and_ends_at_the_readback(elapsed):
    bench = Bench(tuning(PID), setpoint=60.0)
    bench.run(3)
    bench.valve[0], bench.pv[0] = 33.0, 20.0
    assert [bench.scan(elapsed)[0], bench.scan()[0]] == pytest.approx([33.0, 33.0 + 0.1 * 40])


def test_a_late_scan_integrates_two_periods_at_most():
    bench = Bench(tuning(PI), setpoint=60.0)
    bench.scan()
    assert bench.scan(3.9)[0] == pytest.approx(52.0)


def test_jitter_leaves_the_response_as_it_was():
    def respond(steps):
        bench = Bench(tuning({"kp": 1.0, "ki": 0.08, "kd": 1.0, "tf": 1.0}), gain=1.0, lag=30.0)
        bench.scan()
        bench.command(setpoint=60.0)
        bench.scan()
        pvs = [(bench.scan(step), bench.pv[0])[1] for step in steps]
        return np.interp(np.arange(2, 150), np.cumsum(steps), pvs)

    # Slow for a while and then fast: the kind of jitter that does not average out.
    assert respond([1.3] * 50 + [0.7] * 150) == pytest.approx(respond([1.0] * 160), abs=0.03)


def test_in_manual_the_loop_tracks_someone_elses_move_and_does_not_overwrite_it():
    bench = Bench(tuning(PI), y0={"start": "manual"})
    bench.run(2)
    bench.valve[0] = 71.0
    assert np.isnan(bench.run(3)).all()
    assert bench.controller.outputs[0] == 71.0
    bench.command(mode="auto")
    assert bench.scan()[0] == 71.0


def test_a_manual_move_obeys_the_rate_and_survives_a_slow_readback():
    bench = Bench(tuning(PI), y0={"start": "manual"}, rate=2.0)
    bench.readback = lambda _: np.array([50.0])
    bench.scan()
    bench.command(output=63.0)
    np.testing.assert_array_equal(bench.run(8)[:, 0], [52, 54, 56, 58, 60, 62, 63, np.nan])


def test_a_manual_move_is_not_replayed_after_the_device_returns():
    bench = Bench(tuning(PI), y0={"start": "manual"}, rate=1.0)
    bench.scan()
    bench.command(output=90.0)
    bench.scan()
    bench.readback = lambda valve: valve * np.nan
    bench.run(3)
    bench.readback = lambda valve: valve
    bench.run(5)
    assert (bench.valve[0], bench.controller.missed_outputs[0]) == (51, 90)


def test_the_setpoint_can_track_the_pv_in_manual():
    bench = Bench(tuning(PI), y0={"start": "manual"}, setpoint_tracks_pv=True)
    bench.pv[0] = 42
    bench.run(2)
    with pytest.raises(Refusal, match="tracks the pv in manual; put the loop in auto first"):
        bench.command(setpoint=45.0)
    bench.command(mode="auto")
    bench.pv[0] = 43
    bench.run(2)
    assert bench.controller.setpoints[0] == 42


def test_the_default_setpoint_is_the_first_good_pv():
    bench = Bench(tuning(PI), setpoint=None)
    for pv in (np.nan, 37.0, 44.0):
        bench.pv[0] = pv
        bench.scan()
    assert bench.controller.setpoints[0] == 37.0


@pytest.mark.parametrize(
    ("changes", "error", "reason"),
    [
        ({"setpoint": 91.0, "mode": "manual"}, InputError, "outside its limits, 10 to 90"),
        ({"setpoint": 60.0, "mode": "manual", "output": 100.1}, InputError, "outside its limits"),
        ({"setpoint": np.nan}, InputError, "finite"),
        ({"setpoint": 60.0, "output": 10.0}, Refusal, "put the loop in manual first"),
    ],
)
def test_a_refused_command_changes_nothing(changes, error, reason):
    bench = Bench(tuning(PI), setpoint_limits=(10.0, 90.0))
    bench.scan()
    with pytest.raises(error, match=reason):
        bench.command(**changes)
    assert (bench.scan()[0], bench.modes, bench.controller.setpoints[0]) == (50, ["auto"], 50)
