"""Bad pvs, interlocks, cascades and alarms."""

import numpy as np
import pytest

from loopwright.config import Refusal
from loopwright.runtime.control.alarms import LoopAlarms
from support.bench_loop import Bench, tuning

PI = {"kp": 2.0, "ki": 0.1}


@pytest.mark.parametrize("bad", [np.nan, np.inf, -1e300])
def test_a_bad_pv_holds_its_loop_alone_which_resumes_bumplessly(bad):
    bench = Bench(tuning({**PI, "kd": 9.0}, PI), setpoint=51.0, filter="3s")
    held = bench.run(3)[-1, 0]
    bench.pv[0] = bad
    outputs = bench.run(10)
    assert bench.modes == ["hold", "auto"]
    np.testing.assert_array_equal(outputs[:, 0], [held] * 2 + [np.nan] * 8)
    assert np.diff(outputs[:, 1]) == pytest.approx(0.1)
    bench.pv[0] = 41.0
    assert bench.run(2)[:, 0] == pytest.approx([held, held + 1.0])


def test_a_safe_value_is_reached_at_the_rate_limit():
    bench = Bench(tuning(PI), safe_output=44.0, rate=2.5)
    bench.scan()
    bench.pv[0] = np.nan
    assert (bench.run(6)[:, 0].tolist(), bench.modes) == ([50, 50, 47.5, 45, 44, 44], ["safe"])


def test_a_pv_that_is_absent_at_start_does_not_send_the_valve_to_its_safe_value():
    bench = Bench(tuning(PI), safe_output=0.0)
    bench.pv[0] = np.nan
    bench.run(5)
    assert (bench.valve[0], bench.modes) == (50, ["hold"])


def test_a_latched_loop_waits_for_the_operator():
    bench = Bench(tuning(PI), latch=True)
    for pv in (50.0, np.nan, np.nan, np.nan, 50.0, 50.0):
        bench.pv[0] = pv
        bench.scan()
    assert (bench.modes, bench.controller.intents()["y0"].tripped) == (["hold"], True)
    bench.command(mode="auto")
    bench.scan()
    assert bench.modes == ["auto"]


@pytest.mark.parametrize(
    ("interlock", "track", "mode", "valve"),
    [(1, 20.0, "track", 20), (1, np.nan, "track", 50), (np.nan, 20, "hold", 50)],
)
def test_an_interlock_takes_the_output_and_hands_it_back_bumplessly(interlock, track, mode, valve):
    bench = Bench(tuning(PI), setpoint=60.0)
    bench.scan()
    bench.extra = {"interlock": np.array([interlock], float), "track": np.array([track], float)}
    bench.run(20)
    assert (bench.modes, bench.valve[0]) == ([mode], valve)
    bench.extra["interlock"][0] = 0
    assert bench.run(2)[:, 0].tolist() == [valve, valve + 1]


def test_an_operator_cannot_move_an_interlocked_output():
    bench = Bench(tuning(PI))
    bench.extra = {"interlock": np.ones(1)}
    bench.scan()
    with pytest.raises(Refusal, match="interlock"):
        bench.command(mode="manual", output=10.0)


def cascade(**settings):
    """y0 moves the set point of y1, which moves the one valve."""
    gains = tuning({"kp": 0.3, "ki": 0.03, "mv": "y1", "cascade": True}, {"kp": 2.0, "ki": 0.2})
    bench = Bench(gains, gain=[[0, 2], [0, 1]], **settings)
    bench.scan()
    return bench


def test_a_cascade_settles_and_writes_only_the_valve():
    bench = cascade()
    bench.command(setpoint=60.0)
    assert np.isnan(bench.run(400)[:, 0]).all()
    assert bench.pv == pytest.approx([60.0, 55.0], abs=1e-3)
    with pytest.raises(Refusal, match='"y0" sets this set point in cascade'):
        bench.command("y1", setpoint=40.0)


def test_the_inner_loops_limit_stops_the_outer_one_winding_up():
    bench = cascade(y1={"limits": (0.0, 55.0)})
    bench.command(setpoint=70.0)
    bench.run(600)
    assert bench.controller.setpoints[1] == pytest.approx(55 + 0.3 * 10, abs=0.6)
    bench.command(setpoint=52.0)
    assert bench.run(2)[-1, 1] < 55


def test_an_outer_loop_tracks_while_its_inner_loop_is_in_manual():
    bench = cascade()
    bench.command(setpoint=60.0)
    bench.command("y1", mode="manual")
    bench.run(50)
    assert bench.modes == ["waiting", "manual"]
    bench.command("y1", setpoint=47.0, mode="auto")
    assert (bench.scan()[1], bench.controller.setpoints[1], bench.modes) == (50, 47, ["auto", "auto"])


def alarm_changes(bench, pvs):
    alarms, changes = LoopAlarms(bench.controller.settings), []
    for n, pv in enumerate(pvs):
        bench.pv[0] = pv
        bench.scan()
        changes += [(n, kind, stands) for _, kind, stands in alarms.update(bench.controller, 1.0)]
    return changes


@pytest.mark.parametrize(
    ("limit", "kind", "sign"),
    [({"high": 60}, "pv_high", 1), ({"low": 40}, "pv_low", -1), ({"deviation": 10}, "deviation", -1)],
)
def test_an_alarm_clears_only_beyond_its_hysteresis(limit, kind, sign):
    bench = Bench(tuning(PI), alarms={**limit, "hysteresis": 2.0})
    pvs = 50 + sign * np.array([0, 10.1, 9.9, 10.1, 8.1, 7.9, 9.9])
    assert alarm_changes(bench, pvs) == [(1, kind, True), (5, kind, False)]


def test_an_alarm_waits_for_its_delay_and_stands_while_the_pv_is_bad():
    bench = Bench(tuning(PI), alarms={"high": 60, "delay": "2.5s"})
    assert alarm_changes(bench, [61, 61, 50, 61, 61, 61, np.nan]) == [
        (5, "pv_high", True),
        (6, "quality", True),
    ]


def test_a_flickering_pv_is_one_alarm():
    pvs = [np.nan, 50, np.nan, 50, 50, np.nan, 50, 50, 50]
    assert alarm_changes(Bench(tuning(PI)), pvs) == [(0, "quality", True), (8, "quality", False)]


def test_lasting_saturation_alarms():
    bench = Bench(tuning(PI), alarms={"saturation": "4.5s"})
    assert alarm_changes(bench, [50] + [0] * 6 + [60] * 4) == [
        (5, "saturation", True),
        (9, "saturation", False),
    ]
