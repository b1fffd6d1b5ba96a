"""The law against python-control's discrete systems and simple-pid."""

import control
import numpy as np
import pytest
from simple_pid import PID

from support.bench_loop import Bench, tuning

WIDE = {"limits": (-1e6, 1e6)}
DT = 0.5
Z = control.tf([1, 0], [1], DT)
S = (Z - 1) / (Z * DT)  # backward Euler


def response(system, signal):
    return control.forced_response(system, np.arange(len(signal)) * DT, signal).outputs


def replay(bench, setpoints, pvs):
    bench.scan()
    outputs = []
    for setpoint, pv in zip(setpoints, pvs, strict=True):
        bench.command(setpoint=50 + setpoint)
        bench.pv[0] = 50 + pv
        outputs.append(bench.scan() - 50)
    return np.array(outputs)


@pytest.fixture
def signals():
    return np.random.default_rng(1).normal(size=(2, 80)).cumsum(axis=1)


@pytest.mark.parametrize(("b", "c", "tf"), [(1, 0, 0.4), (0.3, 1, 2.0), (0, 0.5, 0.0)])
def test_pid_with_weights_is_the_documented_linear_system(signals, b, c, tf):
    kp, ki, kd = -2.0, -0.3, -1.5
    bench = Bench(tuning({"kp": kp, "ki": ki, "kd": kd, "tf": tf, "b": b, "c": c}), period=DT, **WIDE)
    derivative = kd * S / (tf * S + 1)
    setpoints, pvs = signals
    expected = response(kp * b + ki / S + c * derivative, setpoints) - response(kp + ki / S + derivative, pvs)
    assert replay(bench, setpoints, pvs)[:, 0] == pytest.approx(expected, abs=1e-8)


def test_it_agrees_with_simple_pid(signals):
    peer = PID(2.0, 0.3, 1.5, sample_time=None)
    peer(0.0, dt=DT)
    expected = []
    for setpoint, pv in zip(*signals, strict=True):
        peer.setpoint = setpoint
        expected.append(peer(pv, dt=DT))
    bench = Bench(tuning({"kp": 2.0, "ki": 0.3, "kd": 1.5, "tf": 0.0}), period=DT, **WIDE)
    assert replay(bench, *signals)[:, 0] == pytest.approx(expected)


# 1.7 s is 3.4 scans.
SHAPE = {"lead": 3.0, "lag": 1.2, "delay": 1.7}
SHAPED = (3.0 * S + 1) / (1.2 * S + 1) * (0.6 / Z**3 + 0.4 / Z**4)


@pytest.mark.parametrize(("shape", "system"), [({}, 1), (SHAPE, SHAPED)])
def test_a_cross_term_acts_on_the_other_mv(signals, shape, system):
    cross = [{"pv": "y0", "mv": "u1", "kp": 0.7, "ki": -0.1, **shape}]
    bench = Bench(tuning({"kp": 1.0}, {"kp": 1.0}, cross=cross), period=DT, **WIDE)
    expected = response((0.7 - 0.1 / S) * system, signals[0] - signals[1])
    assert replay(bench, *signals)[:, 1] == pytest.approx(expected, abs=1e-6)


def feedforward_bench(**shape):
    entry = {"disturbance": "feed", "mv": "u0", "gain": -2.0, **shape}
    bench = Bench(tuning({"kp": 1.0, "ki": 0.1}, feedforward=[entry]), period=DT, **WIDE)
    return bench, lambda feed: bench.extra.update(disturbances=np.array([feed])) or bench.scan()[0] - 50


def test_feedforward_is_gain_lead_lag_and_delay(signals):
    _, scan_with = feedforward_bench(**SHAPE)
    assert scan_with(7.0) == 0  # only changes count, so the first reading moves nothing
    outputs = [scan_with(7.0 + change) for change in signals[0]]
    assert outputs == pytest.approx(response(-2.0 * SHAPED, signals[0]), abs=1e-6)


def test_a_disturbance_that_comes_back_changed_does_not_bump():
    _, scan_with = feedforward_bench()
    assert [scan_with(feed) for feed in (7, 8, np.nan, np.inf, np.nan, 20, 21)] == [0, -2, -2, -2, -2, -2, -4]


def test_a_disturbance_that_moves_during_two_bad_samples_is_fed_forward_in_full():
    _, scan_with = feedforward_bench()
    assert [scan_with(feed) for feed in (7, 8, np.nan, np.inf, 20, 21)] == [0, -2, -2, -2, -26, -28]


def test_feedforward_under_way_is_dropped_by_a_spell_in_manual():
    bench, scan_with = feedforward_bench(delay=3.0)
    scan_with(7), scan_with(9)
    bench.command(mode="manual")
    scan_with(9)
    bench.command(mode="auto")
    assert [scan_with(9) for _ in range(12)] == [0] * 12


def test_the_pv_filter_is_a_first_order_lag():
    bench = Bench(tuning({"kp": 1.0}), filter="4s")
    bench.scan()
    bench.pv[0] = 60
    assert 50 - bench.run(8)[:, 0] == pytest.approx(10 * (1 - np.exp(-np.arange(1, 9) / 4)))


@pytest.mark.parametrize("b", [0.0, 1.0])
def test_nothing_moves_inside_the_deadband_and_action_starts_at_its_edge(b):
    bench = Bench(tuning({"kp": 2.0, "ki": 0.1, "kd": 1.0, "b": b, "tf": 0.0}), deadband=1.0)
    outputs = replay(bench, [0, 0, 0.5, -0.4, 0, 0], [0.9, -0.9, 0, 0.5, 0, -3])
    assert outputs[:, 0] == pytest.approx([0, 0, 0, 0, 0, 2 * 2 + 0.1 * 2 + 1 * 2])


def test_a_setpoint_ramp_starts_from_the_pv():
    bench = Bench(tuning({"kp": 1.0}), setpoint=53.0, setpoint_rate=0.5, period=2.0)
    assert bench.run(6)[:, 0].tolist() == [50, 51, 52, 53, 53, 53]
