"""Limits of every kind, coarse and late readbacks, and what a stuck loop does to the others."""

from collections import deque

import numpy as np
import pytest

from support.bench_loop import Bench, tuning

PI = {"kp": 1.0, "ki": 0.1}
KINDS = [PI, {**PI, "b": 0.0}, {**PI, "kd": 3.0}, {"kp": 0.0, "ki": 0.02}]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("gains", KINDS)
@pytest.mark.parametrize("limiter", ["ours", "plc"])
def test_the_valve_leaves_its_limit_in_the_scan_in_which_the_error_turns(gains, limiter, sign):
    signed = {key: value * sign if key.startswith("k") else value for key, value in gains.items()}
    bench = Bench(
        tuning(signed), gain=float(sign), limits=(40.0, 60.0) if limiter == "ours" else (0.0, 100.0)
    )
    bench.plc = lambda written: written.clip(40, 60)
    bench.scan()
    bench.command(setpoint=80.0)
    bench.run(400)
    assert bench.valve[0] == 50 + 10 * sign
    assert bench.controller.saturated[0]
    bench.command(setpoint=48.0)
    bench.scan()
    assert abs(bench.valve[0] - 50) < 10
    bench.run(400)
    assert bench.pv[0] == pytest.approx(48.0, abs=0.01)


@pytest.mark.parametrize("gains", KINDS)
def test_a_rate_limited_output_turns_with_the_error(gains):
    bench = Bench(tuning(gains), rate=0.05)
    bench.scan()
    bench.command(setpoint=80.0)
    outputs = bench.run(200)[:, 0]
    assert np.diff(outputs) == pytest.approx(0.05)
    bench.command(setpoint=48.0)
    assert bench.scan()[0] < outputs[-1]


def test_reset_follows_a_rate_limit_in_the_plc():
    bench = Bench(tuning(PI))
    bench.plc = lambda written: written.clip(bench.valve - 0.05, bench.valve + 0.05)
    bench.scan()
    bench.command(setpoint=70.0)
    bench.run(200)
    before = bench.valve[0]
    bench.command(setpoint=48.0)
    bench.scan()
    assert bench.valve[0] < before


def test_a_rate_limit_delays_the_proportional_kick_and_does_not_lose_it():
    bench = Bench(tuning({"kp": 2.0, "ki": 1e-6}), rate=1.0)
    bench.scan()
    bench.command(setpoint=55.0)
    assert bench.run(15)[-1, 0] == pytest.approx(60.0, abs=0.01)


def test_a_rate_limit_does_not_lose_feedforward():
    entry = {"disturbance": "feed", "mv": "u0", "gain": 1.0}
    bench = Bench(tuning({"kp": 2.0, "ki": 1e-6}, feedforward=[entry]), rate=1.0)
    bench.extra["disturbances"] = np.array([0.0])
    bench.scan()
    bench.extra["disturbances"] = np.array([10.0])
    assert bench.run(15)[-1, 0] == pytest.approx(60.0, abs=0.01)


def test_a_clipped_derivative_kick_does_not_come_back_reversed():
    bench = Bench(tuning({"kp": 1.0, "ki": 0.001, "kd": 100.0, "tf": 2.0, "c": 1.0}), limits=(0.0, 70.0))
    bench.scan()
    bench.command(setpoint=55.0)
    assert bench.run(40).min() > 54


def test_a_proportional_loop_keeps_its_bias_through_saturation():
    bench = Bench(tuning({"kp": 5.0}))
    bench.scan()
    for pv in (0.0, 100.0, 50.0):
        bench.pv[0] = pv
        output = bench.run(50)[-1, 0]
    assert output == pytest.approx(50.0)


def test_one_wild_readback_does_not_throw_the_output():
    bench = Bench(tuning({"kp": 1.0, "ki": 0.01}))
    bench.run(5)
    bench.readback = lambda valve: valve * 0
    bench.scan()
    bench.readback = lambda valve: valve
    assert bench.run(5).min() > 49.4


@pytest.mark.parametrize("lag", [0, 1, 2, 3])
@pytest.mark.parametrize("count", [0.0, 1.0])
def test_small_steps_add_up_through_a_coarse_or_late_readback(lag, count):
    gains = {"kp": 0.2, "ki": 0.01 if count else 0.2}
    bench, ideal = Bench(tuning(gains), setpoint=51.0), Bench(tuning(gains), setpoint=51.0)
    bench.controller.set_resolution(np.array([count]))
    bench.plc = np.round if count else bench.plc
    line = deque([bench.valve] * (lag + 1), maxlen=lag + 1)
    bench.readback = lambda valve: line.append(valve) or line[0]
    assert bench.run(200) == pytest.approx(ideal.run(200))


def coupled(**settings):
    cross = [
        {"pv": "y0", "mv": "u1", "kp": -0.4, "ki": -0.04, "kd": -0.5},
        {"pv": "y1", "mv": "u0", "kp": -0.4, "ki": -0.04},
    ]
    bench = Bench(tuning(PI, PI, cross=cross), gain=[[1, 0.5], [0.5, 1]], **settings)
    bench.scan()
    return bench


@pytest.mark.parametrize("limiter", ["ours", "plc"])
def test_the_others_settle_while_a_noisy_loop_is_saturated(limiter):
    bench, noise = (
        coupled(y0={"limits": (0.0, 60.0 if limiter == "ours" else 100.0)}),
        np.random.default_rng(2),
    )
    bench.plc = lambda written: np.minimum(written, [60, 100])
    bench.sensor = lambda pv: pv + np.array([noise.normal(0, 0.3), 0])
    bench.command(setpoint=75.0)
    bench.run(500)
    assert bench.valve[0] == 60
    assert bench.pv[1] == pytest.approx(50.0, abs=1e-6)


def test_an_unreachable_setpoint_gives_the_others_no_kick():
    bench = coupled(y0={"limits": (0.0, 51.0)})
    bench.command(setpoint=90.0)
    assert bench.scan().tolist() == [51, 50]


@pytest.mark.parametrize("event", ["manual", "bad pv"])
def test_a_loop_that_drops_out_does_not_bump_the_others(event):
    bench = coupled()
    bench.command(setpoint=65.0)
    before = bench.run(3)[-1, 1]
    gain, bench.gain = bench.gain, None
    if event == "manual":
        bench.command(mode="manual")
    else:
        bench.sensor = lambda pv: np.array([np.nan, pv[1]])
    assert bench.scan()[1] - before == pytest.approx(0.1 * (50 - bench.pv[1]))
    bench.gain = gain
    assert np.isnan(bench.run(400)[1:, 0]).all()
    assert bench.pv[1] == pytest.approx(50.0, abs=1e-6)


def test_a_spike_that_meets_the_rate_limit_leaves_no_trace():
    def output_after(spike):
        bench = Bench(tuning({"kp": 4.0, "ti": 160.0}), setpoint=55.0, rate=1.0)
        for pv in [50.0] * 5 + [50.0 + spike] + [50.0] * 40:
            bench.pv[0] = pv
            bench.scan()
        return bench.valve[0]

    assert [output_after(8.0), output_after(-8.0)] == pytest.approx([output_after(0.0)] * 2, abs=0.1)


@pytest.mark.parametrize("limiter", ["ours", "plc"])
def test_noise_against_a_rate_limit_starts_no_cycle(limiter):
    bench = Bench(
        tuning({"kp": 4.0, "ti": 160.0, "td": 8.0}),
        gain=1.0,
        lag=200.0,
        rate=1.0 if limiter == "ours" else None,
    )
    noise, line = np.random.default_rng(1), deque([50.0] * 20)
    bench.sensor = lambda pv: line.append(pv[0]) or line.popleft() + noise.normal(0, 0.1, 1)
    bench.plc = lambda written: written.clip(bench.valve - 1, bench.valve + 1)
    bench.scan()
    bench.command(setpoint=55.0)
    pvs = np.array([(bench.scan(), bench.pv[0])[1] for _ in range(1500)])
    assert np.abs(pvs[700:] - 55).max() < 0.3
