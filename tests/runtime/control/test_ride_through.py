"""Brief faults, slow valves and retunes, checked by where the process ends up."""

import random
from contextlib import suppress

import numpy as np
import pytest

from loopwright.config import InputError, Refusal
from support.bench_loop import Bench, tuning

P, PI = {"kp": 2.0}, {"kp": 2.0, "ki": 0.1}


def nan_in_first(values):
    return np.append(np.nan, values[1:])


def bad_for(bench, scans, signal="sensor"):
    healthy = getattr(bench, signal)
    setattr(bench, signal, nan_in_first)
    outputs = bench.run(scans)
    setattr(bench, signal, healthy)
    return outputs


@pytest.mark.parametrize("signal", ["sensor", "readback"])
@pytest.mark.parametrize("scans", [1, 2])
def test_a_proportional_loop_ends_where_it_would_have_after_bad_samples(signal, scans):
    bench = Bench(tuning(P), gain=1.0, safe_output=0.0, latch=True)
    bench.scan()
    bench.command(setpoint=80.0)  # asks for 110 %
    bench.run(3)
    bad_for(bench, scans, signal)
    assert bench.modes == ["auto"]
    bench.run(200)
    assert bench.pv[0] == pytest.approx(70.0)  # 50 + 30 kp/(1 + kp)


@pytest.mark.parametrize(
    ("keys", "rides"), [({}, 2), ({"ride_through": "0s"}, 0), ({"ride_through": "5s"}, 5)]
)
def test_the_safe_value_waits_for_the_ride_through_time(keys, rides):
    bench = Bench(tuning(PI), safe_output=0.0, **keys)
    bench.run(3)
    assert bad_for(bench, rides + 1)[:, 0].tolist() == [50] * rides + [0]


def test_a_ramp_and_the_integral_go_on_through_a_bad_sample():
    bench, twin = (Bench(tuning(PI), setpoint=60.0, setpoint_rate=0.1) for _ in range(2))
    twin.run(43), bench.run(20), bad_for(bench, 2), bench.run(21)
    assert bench.controller.working_setpoints == pytest.approx(twin.controller.working_setpoints)
    assert bench.valve == pytest.approx(twin.valve, abs=0.05)


@pytest.mark.parametrize(("bad", "good", "mode"), [(1, 1, "auto"), (2, 1, "safe")])
def test_a_flaky_sensor_controls_until_more_than_half_of_its_samples_are_bad(bad, good, mode):
    bench = Bench(tuning(PI), gain=1.0, safe_output=20.0, setpoint=60.0)
    bench.scan()
    for _ in range(200):
        bad_for(bench, bad), bench.run(good)
    assert (bench.modes, bench.pv[0]) == ([mode], pytest.approx(60 if mode == "auto" else 20, abs=1e-3))


def test_one_bad_sample_soon_after_a_long_outage_is_ridden_through():
    bench = Bench(tuning(PI), safe_output=0.0)
    bench.run(3), bad_for(bench, 15), bench.run(2), bad_for(bench, 1)
    assert bench.modes == ["auto"]


def test_a_sensor_that_drops_out_for_three_samples_now_and_then_costs_a_pid_loop_little():
    def iae(dropout):
        bench = Bench(tuning({"kp": 2.0, "ki": 0.01, "kd": 40.0, "tf": 5.0}), gain=1.0, lag=200.0)
        bench.scan()
        bench.command(setpoint=60.0)
        errors = []
        for _ in range(100):
            bench.run(12 - dropout), bad_for(bench, dropout)
            errors.append(abs(bench.pv[0] - 60))
        return sum(errors)

    assert iae(3) == pytest.approx(iae(0), rel=0.05)


def test_a_loop_does_not_restart_from_a_readback_that_is_missing():
    bench = Bench(tuning(P))
    bench.run(3)
    bench.command(mode="manual")
    bench.readback = nan_in_first
    bench.scan(elapsed=60.0)
    bench.command(mode="auto")
    bench.scan()
    bench.readback = lambda valve: valve
    bench.run(2)
    bench.command(setpoint=55.0)
    assert bench.run(4)[:, 0].tolist() == [60] * 4


def test_the_output_holds_while_the_interlock_cannot_be_read():
    bench, twin = (Bench(tuning(PI), setpoint=60.0) for _ in range(2))
    twin.run(6), bench.run(3)
    bench.extra = {"interlock": np.full(1, np.nan)}
    assert np.isnan(bench.run(2)).all()
    bench.extra = {}
    assert bench.scan() == pytest.approx(twin.valve)


def test_a_valve_that_was_moved_during_a_brief_dropout_is_started_from():
    bench = Bench(tuning(PI), setpoint=60.0)
    bench.run(3)
    bad_for(bench, 1, "readback")
    bench.valve[0] = 20.0
    assert bench.run(2)[:, 0].tolist() == [20, 21]


def held_with_the_process_elsewhere(**keys):
    bench = Bench(tuning(P), recovery_rate=0.5, **keys)
    bench.run(2)
    bad_for(bench, 100)
    bench.pv[0] = 45.0
    return bench


def test_a_proportional_loop_ramps_back_to_its_old_bias_after_a_long_hold():
    outputs = held_with_the_process_elsewhere().run(25)[:, 0]
    assert outputs == pytest.approx(np.minimum(50 + 0.5 * np.arange(25), 60))


def test_it_ramps_back_from_its_safe_value_too():
    outputs = held_with_the_process_elsewhere(safe_output=10.0).run(120)[:, 0]
    assert (outputs[0], np.diff(outputs).max(), outputs[-1]) == pytest.approx((10, 0.5, 60))


@pytest.mark.parametrize("who", ["operator", "interlock", "plc"])
def test_it_keeps_an_output_that_someone_moved_meanwhile(who):
    bench = held_with_the_process_elsewhere()
    if who == "operator":
        bench.command(mode="manual", output=30.0)
    elif who == "interlock":
        bench.extra = {"interlock": np.ones(1), "track": np.full(1, 30.0)}
    else:
        bench.valve[0] = 30.0
    bad_for(bench, 5)
    bench.extra = {}
    bench.command(mode="auto")
    assert bench.run(50)[:, 0] == pytest.approx(30)


def test_a_stated_bias_is_reached_without_a_bump():
    bench = Bench(tuning(P), bias=40.0, recovery_rate=2.0, setpoint=51.0)
    assert bench.run(7)[:, 0].tolist() == [50, 48, 46, 44, 42, 42, 42]


def neighbours_iae(cross=True, valve_lag=0.0, **keys):
    """y0 steps by 10, and a cross term that cancels its effect on y1 exactly."""
    terms = [{"pv": "y0", "mv": "u1", "kp": -1.0, "ki": -0.05}] * cross
    named = {"readback": "position"} if valve_lag else {}
    bench = Bench(tuning(PI, PI, cross=terms), gain=[[1, 0], [0.5, 1]], lag=20.0, y0=keys, **named)
    bench.plc = lambda written: bench.valve + (written - bench.valve) / (valve_lag + 1)
    bench.scan()
    bench.command(setpoint=60.0)
    return sum(abs(bench.pv[1] - 50) for _ in range(600) if bench.scan() is not None)


@pytest.mark.parametrize("keys", [{"limits": (0.0, 70.0)}, {"rate": 4.0}, {"valve_lag": 8.0}], ids=str)
def test_a_clip_or_a_slow_valve_does_not_cost_the_cross_terms_their_moves(keys):
    assert neighbours_iae(**keys) < 0.1 * neighbours_iae(cross=False, **keys)


def test_beside_a_lasting_limit_cross_terms_do_no_harm():
    assert neighbours_iae(limits=(0.0, 55.0)) < neighbours_iae(cross=False, limits=(0.0, 55.0))


def test_a_retune_is_not_noticed_by_other_loops_or_by_feedforward_under_way():
    def gains(kp):
        entry = {"disturbance": "feed", "mv": "u1", "gain": -2.0, "lag": 10.0, "delay": 15.0}
        cross = {"pv": "y1", "mv": "u2", "kp": 0.5, "kd": 3.0, "tf": 4.0, "delay": 9.0}
        return tuning({"kp": kp}, {**PI, "kd": 5.0, "tf": 3.0}, PI, feedforward=[entry], cross=[cross])

    def others(retuned):
        bench = Bench(gains(1.0), gain=np.eye(3))
        bench.extra = {"disturbances": np.zeros(1)}
        bench.scan()
        bench.extra["disturbances"] += 5
        bench.command("y1", setpoint=55.0)
        bench.run(5)
        bench.controller.retune(gains(retuned))
        return bench.run(100)[:, 1:]

    assert others(3.0) == pytest.approx(others(1.0), abs=1e-6)


def test_retuning_a_saturated_loop_does_not_bump_its_neighbour():
    def gains(kp):
        return tuning({"kp": kp, "ki": 0.01}, P, cross=[{"pv": "y0", "mv": "u1", "kp": 0.5}])

    bench = Bench(gains(1.0), y0={"limits": (0.0, 55.0)})
    bench.scan()
    bench.command(setpoint=90.0)
    before = bench.run(3)[-1, 1]
    bench.controller.retune(gains(4.0))
    assert bench.scan()[1] == pytest.approx(before)


@pytest.mark.parametrize(("kp", "largest"), [(0.0, 0.0), (0.01, 1.0), (0.1, 1.0), (1.0, 0.1)])
def test_a_loop_that_integrates_up_to_its_limit_does_not_bump_its_neighbour(kp, largest):
    cross = [{"pv": "y0", "mv": "u1", "kp": 0.5}]
    bench = Bench(tuning({"kp": kp, "ki": 0.01}, {"kp": 0.0}, cross=cross), limits=(0.0, 80.0))
    bench.scan()
    bench.pv[0] = 30.0  # the cross term moves u1 by 10
    outputs = bench.run(400)
    assert outputs[-1, 0] == 80 and np.abs(np.diff(outputs[:, 1])).max() <= largest + 1e-9


def test_a_cross_term_that_a_retune_adds_as_its_loop_saturates_makes_no_move():
    def gains(kp):
        return tuning(PI, {"kp": 0.0}, cross=[{"pv": "y0", "mv": "u1", "kp": kp}])

    bench = Bench(gains(0.0), limits=(0.0, 93.0))
    bench.scan()
    bench.pv[0] = 30.0
    bench.scan()
    bench.controller.retune(gains(0.5))
    assert bench.scan().tolist() == [93, 50]


@pytest.mark.parametrize("offset", [-0.8, 3.0])
def test_a_position_that_reads_off_leaves_no_offset(offset):
    bench = Bench(tuning({"kp": 0.3, "ki": 0.03}), gain=1.0, readback="position", setpoint=50.5)
    bench.readback = lambda valve: valve + offset
    bench.run(1000)
    assert (bench.pv[0], bench.controller.saturated[0]) == (pytest.approx(50.5), False)


def test_an_integral_cross_term_does_not_wind_up_a_proportional_loop():
    bench = Bench(
        tuning(PI, P, cross=[{"pv": "y0", "mv": "u1", "kp": 0.0, "ki": 1.0}]), y0={"limits": (-1e6, 1e6)}
    )
    bench.pv[0] = 45.0
    assert bench.run(500)[-1, 1] == 100
    bench.pv[0] = 55.0
    assert bench.scan()[1] < 100


def test_a_proportional_loop_gets_its_bias_back_when_its_neighbour_leaves_a_lasting_limit():
    gains = tuning(PI, P, cross=[{"pv": "y0", "mv": "u1", "kp": 0.5}])
    bench = Bench(gains, gain=np.eye(2), y0={"limits": (0.0, 55.0)})
    bench.scan()
    for setpoint in (70.0, 50.0):
        bench.command(setpoint=setpoint)
        bench.run(600)
    assert bench.valve == pytest.approx([50, 50], abs=0.05)


@pytest.mark.parametrize("gains", [P, PI], ids=["P", "PI"])
def test_widening_the_limits_of_a_saturated_loop_does_not_bump_it(gains):
    bench = Bench(tuning(gains), limits=(0.0, 55.0), recovery_rate=1.0)
    bench.scan()
    bench.command(setpoint=70.0)
    bench.run(50)
    wider = bench.loops["y0"].model_copy(update={"limits": (0.0, 100.0)})
    bench.controller.retune(tuning(gains), {"y0": wider})
    outputs = bench.run(60)[:, 0]
    assert np.diff([55, *outputs]).max() <= 2 + 1e-9  # one scan's integral action
    assert outputs[-1] >= 90


def test_a_write_interval_and_deadband_lose_no_move():
    bench = Bench(tuning(PI), setpoint=51.0, write_on_change=True, write_deadband=0.75, write_interval="5s")
    outputs = bench.run(33)[:, 0]
    assert np.flatnonzero(np.diff(outputs)).tolist() == [7, 15, 23, 31]
    assert outputs[-1] == pytest.approx(53.2)
    bench.command(setpoint=60.0)
    assert bench.run(5)[:, 0] == pytest.approx([53.2] * 4 + [53.2 + 18 + 5])


def test_a_move_that_was_held_back_is_not_made_in_manual():
    bench = Bench(tuning(PI), write_on_change=True, write_interval="1min")
    bench.run(3)
    bench.command(setpoint=60.0)
    bench.run(3)
    bench.command(mode="manual")
    bench.run(100)
    assert (bench.valve[0], bench.controller.outputs[0]) == (50, 50)


@pytest.mark.parametrize("seed", range(6))
def test_the_fast_step_gives_what_the_full_mode_logic_does(seed):
    def run(**extra):
        chance = random.Random(seed)
        cross = [{"pv": "y0", "mv": "u1", "kp": 0.5, "ki": 0.02, "delay": 3.0}]
        outer = {"kp": 0.3, "ki": 0.01, "mv": "y1", "cascade": True}
        keys = {"setpoint_rate": 0.5, "setpoint_tracks_pv": True, "filter": "2s"}
        bench = Bench(tuning(PI, {**PI, "kd": 3.0}, outer, cross=cross), gain=np.eye(3)[[0, 1, 1]], y0=keys)
        bench.extra, seen = extra, []
        for _ in range(40):
            value = chance.uniform(20, 80)
            changes = [{"mode": "auto"}] * 2 + [{"mode": "manual"}, {"output": value}, {"setpoint": value}]
            with suppress(InputError, Refusal):
                bench.command(f"y{chance.randrange(3)}", **chance.choice(changes))
            for _ in range(chance.randrange(1, 15)):
                bench.valve[0] += chance.uniform(-1, 1) * (bench.modes[0] == "manual")
                seen.append([*bench.scan(), *bench.controller.outputs, *bench.controller.working_setpoints])
        return np.array(seen)

    np.testing.assert_allclose(run(), run(reconnected=np.zeros(3, bool)), atol=1e-9)
