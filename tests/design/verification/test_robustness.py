"""Margins, period limits and worst cases, against python-control and against perturbing and verifying."""

import math
from itertools import product

import control
import numpy as np
import pytest

from loopwright.config import InputError, Refusal, Transfer, load_plant
from loopwright.design import (
    frequency_response,
    loop_curves,
    margins,
    period_limits,
    verify,
    worst_case,
)
from support.random_loops import random_case


@pytest.fixture(scope="module")
def column(tuning_of):
    loops = ({"kp": 0.375, "ti": 8.29}, {"kp": -0.0754, "ti": 23.6})
    return load_plant("wood-berry"), tuning_of(*loops, time_unit="min")


def column_controller(omega):
    s = 60j * omega[:, None]
    return np.array([0.375, -0.0754]) * (1 + 1 / (s * [8.29, 23.6]))


def after_mv(plant, mv, change):
    model = {y: {u: g * change if u == mv else g for u, g in row.items()} for y, row in plant.model.items()}
    return plant.model_copy(update={"model": model})


def test_published_single_loops(plant_of, tuning_of):
    found = margins(plant_of([["2 exp(-s)/(5s+1)"]]), tuning_of({"kp": 1})).loops["y1"]
    assert (found.gain, found.phase, found.lower_gain) == pytest.approx((4.251, 100.2, 0), rel=5e-4)
    assert found.crossover == pytest.approx(math.sqrt(3) / 5, 1e-5)
    assert found.delay == pytest.approx(math.radians(found.phase) / found.crossover)
    found = margins(plant_of([["exp(-s)/(s+1)"]]), tuning_of({"kp": 0.5})).loops["y1"]
    assert (found.gain * 0.5, found.phase, found.delay) == pytest.approx((2.262, math.inf, math.inf), 1e-3)


@pytest.mark.parametrize(
    ("element", "gains", "lower", "upper"),
    [
        ("1/(s+1)", {"kp": 2, "ti": 1}, 0, math.inf),
        ("1/(s-1)", {"kp": 4}, 0.25, math.inf),
        ("1/(s+1)", {"kp": -0.25}, 0, 4),
        ("1/(s+1)^3", {"kp": 1e-3}, 0, 8000),
        ("1/(s (s^2 + 0.004s + 1))", {"kp": 0.001}, 0, 4),
        ("(2s+1) exp(-s)/(s+1)", {"kp": 0.1}, 0, 5),
        ("exp(-1000s)/(0.01s+1)", {"kp": 0.01}, 0, 100),
    ],
)
def test_gain_margins_known_by_hand(element, gains, lower, upper, plant_of, tuning_of):
    found = margins(plant_of([[element]]), tuning_of(gains)).loops["y1"]
    assert (found.lower_gain, found.gain) == pytest.approx((lower, upper), 1e-3)


def test_loop_margins_equal_python_controls(column):
    omega = np.geomspace(1e-5, 0.1, 500)
    gain = frequency_response(column[0], omega) * column_controller(omega)[:, None, :]
    for n, found in enumerate(margins(*column).loops.values()):
        m = 1 - n
        seen = gain[:, n, n] - gain[:, n, m] * gain[:, m, n] / (1 + gain[:, m, m])
        factors, phases, *_ = control.stability_margins(control.frd(seen, omega, smooth=True), returnall=True)
        assert (found.gain, found.phase) == pytest.approx((factors.min(), np.abs(phases).min()), 1e-3)
        assert loop_curves(*column, omega).nyquist[:, n] == pytest.approx(seen)


def stable_cases(count, plant_of, tuning_of, period=None):
    cases = (random_case(seed, plant_of, tuning_of) for seed in range(100 * count))
    stable = (case for case in cases if verify(*case, period=period).stable)
    return [next(stable) for _ in range(count)]


@pytest.mark.parametrize("period", [None, 0.05])
def test_each_margin_divides_stable_from_unstable(period, plant_of, tuning_of):
    for plant, tuning in stable_cases(4, plant_of, tuning_of, period):
        for pv, found in margins(plant, tuning, period=period).loops.items():
            edges = []
            if found.gain < math.inf:
                edges.append([Transfer((found.gain * near,)) for near in (0.995, 1.005)])
            if found.lower_gain:
                edges.append([Transfer((found.lower_gain * near,)) for near in (1.005, 0.995)])
            if found.delay < math.inf:
                edges.append([Transfer((1,), delay=found.delay * near) for near in (0.99, 1.01)])
            for edge in edges:
                changed = (after_mv(plant, tuning.pairing[pv], change) for change in edge)
                assert [verify(each, tuning, period=period).stable for each in changed] == [True, False]


def test_a_delay_margin_of_about_one_scan_holds(plant_of, tuning_of):
    plant, tuning = random_case(175, plant_of, tuning_of)
    delay = margins(plant, tuning, period=0.05).loops["y3"].delay
    changed = (after_mv(plant, "u3", Transfer((1,), delay=delay * near)) for near in (1, 1.03))
    assert [verify(each, tuning, period=0.05).stable for each in changed] == [True, False]


def test_an_outer_loops_margin_is_at_the_set_point_it_moves(plant_of, tuning_of):
    plant = plant_of([["-2 exp(-0.2s)/(s+1)"], ["-2 exp(-s)/((s+1)(10s+1))"]])

    def cascade(kp):
        return tuning_of({"kp": -1, "ti": 1}, {"mv": "y1", "cascade": True, "kp": kp, "ti": 10})

    limit = 2 * margins(plant, cascade(2), period=0.05).loops["y2"].gain
    assert [verify(plant, cascade(limit * near), period=0.05).stable for near in (0.998, 1.002)] == [
        True,
        False,
    ]
    assert loop_curves(plant, cascade(2)).radii is None
    worst = worst_case(plant, cascade(2), delay=0.3, period=0.05)
    assert verify(worst.plant, cascade(2), period=0.05).ms == pytest.approx(worst.ms)


def test_one_loops_disk_margin_equals_python_controls(plant_of, tuning_of):
    disk = margins(plant_of([["25/(s^3 + 10s^2 + 10s + 10)"]]), tuning_of({"kp": 1})).disk
    size, decibels, phase = control.disk_margins(control.tf(25, [1, 10, 10, 10]), np.geomspace(1, 4, 2000))
    assert (disk.size, disk.gain, disk.phase) == pytest.approx((size, 10 ** (decibels / 20), phase), 1e-4)


def test_the_disk_margin_is_the_least_change_that_destabilises(column):
    """For two loops, μ is the largest spectral radius over the phase between their changes."""
    omega = np.geomspace(1e-3, 0.03, 300)
    gain = column_controller(omega)[:, :, None] * frequency_response(column[0], omega)
    balanced = np.linalg.inv(np.eye(2) + gain) - np.eye(2) / 2
    turns = np.exp(1j * np.linspace(0, 2 * np.pi, 90)[:, None] * [0, 1])
    mu = np.abs(np.linalg.eigvals(balanced[:, None] * turns[:, None, :])).max()
    assert margins(*column).disk.size == pytest.approx(1 / mu, 1e-3)


def test_the_period_limits_divide_good_from_bad(column, plant_of, tuning_of):
    for plant, tuning in [column, *stable_cases(2, plant_of, tuning_of)]:
        limits = period_limits(plant, tuning)
        assert limits.max_ms == pytest.approx(1.2 * verify(plant, tuning).ms)
        at, beyond = (verify(plant, tuning, period=limits.safe * near) for near in (1, 1.011))
        assert at.ms <= limits.max_ms < beyond.ms
        assert [verify(plant, tuning, period=limits.stable * near).stable for near in (1, 1.011)] == [
            True,
            False,
        ]


def test_period_limits_known_by_hand(plant_of, tuning_of):
    # A level under P control, written one scan late, has z² − z + kp T = 0.
    assert 0.99 * 4 <= period_limits(plant_of([["1/s"]]), tuning_of({"kp": 0.25})).stable <= 4
    gentle = period_limits(plant_of([["1/(s+1)"]]), tuning_of({"kp": 0.1}))
    assert (gentle.safe, gentle.stable) == (math.inf, math.inf)
    assert period_limits(plant_of([["exp(-s)/s"]]), tuning_of({"kp": 1}), max_ms=1.1).safe == 0


def test_a_safe_period_keeps_integrity(plant_of, tuning_of):
    plant = plant_of([["exp(-20s)/(s+1)"] * 2, ["0.8/(s+1)", "1/(s+1)"]])
    tuning = tuning_of({"kp": 0, "ki": 0.072}, {"kp": 0.3, "ki": 0.3})
    limits = period_limits(plant, tuning, max_ms=1e6)
    assert limits.keeps_integrity
    at, beyond = (verify(plant, tuning, period=limits.safe * near) for near in (1, 1.011))
    assert (at.integrity, beyond.stable, beyond.integrity) == (True, True, False)


def test_the_worst_case_is_the_worst_of_all_4096_corners(column):
    omega = np.geomspace(1e-3, 0.03, 90)
    s = 60j * omega[:, None, None]
    corners = np.array(list(product(*[(0.9, 1.1)] * 4, *[(0.85, 1.15)] * 4, *[(0.8, 1.2)] * 4)))
    gain, lag, delay = corners.reshape(-1, 3, 1, 2, 2).swapaxes(0, 1)
    response = gain * [[12.8, -18.9], [6.6, -19.4]] * np.exp(-s * delay * [[1, 3], [7, 3]])
    response /= lag * [[16.7, 21], [10.9, 14.4]] * s + 1
    (a, b), (c, d) = np.moveaxis(np.eye(2) + response * column_controller(omega)[:, None, :], (2, 3), (0, 1))
    squares, determinant = sum(np.abs(each) ** 2 for each in (a, b, c, d)), np.abs(a * d - b * c)
    ms = (np.sqrt((squares + np.sqrt(squares**2 - 4 * determinant**2)) / 2) / determinant).max()
    worst = worst_case(*column, gain=0.1, lag=0.15, delay=0.2)
    assert worst.ms == pytest.approx(ms, 3e-3)
    assert verify(worst.plant, column[1]).ms == pytest.approx(worst.ms)
    assert "gain ±10%, lag ±15%, delay ±20%" in worst.searched


def test_errors_of_their_own_can_make_the_gains_singular(column):
    ratio = (12.8 * 19.4 / (18.9 * 6.6)) ** 0.5
    limit = (ratio - 1) / (ratio + 1)
    assert [worst_case(*column, gain=limit * near).stable for near in (0.98, 1.02)] == [True, False]
    assert worst_case(*column, gain=0.5, independent=False).stable


@pytest.mark.parametrize("period", [None, 0.1])
def test_the_worst_plant_verifies_as_reported(period, plant_of, tuning_of):
    plant = plant_of([["0.2 exp(-s)/(s (2s+1))", "0.05/s"], [0, "(1-s)/(4s^2+s+1)"]], "min")
    tuning = tuning_of({"kp": 0.5, "ti": 30}, {"kp": 0.05, "ki": 0.04}, time_unit="min")
    worst = worst_case(plant, tuning, gain=0.2, lag=0.3, period=period)
    assert verify(worst.plant, tuning, period=period).ms == pytest.approx(worst.ms)
    assert worst.ms > verify(plant, tuning, period=period).ms


def test_errors_never_split_a_shared_unstable_pole(plant_of, tuning_of):
    plant = plant_of([["1/(s-1)", "0.2/(s-1)"], [0, "1/(s+1)"]])
    worst = worst_case(plant, tuning_of({"kp": 3, "ti": 5}, {"kp": 1, "ti": 2}), lag=0.1)
    assert worst.stable
    assert "were skipped" in worst.searched


def test_curves_reach_the_peaks_and_bands_hold_the_eigenvalues(column):
    curves, verdict = loop_curves(*column), verify(*column)
    assert (curves.sensitivity.max(), curves.complementary.max()) == pytest.approx(
        (verdict.ms, verdict.mt), 2e-3
    )
    gain = frequency_response(column[0], curves.omega) * column_controller(curves.omega)[:, None, :]
    assert curves.radii == pytest.approx(np.abs(gain[:, [1, 0], [0, 1]]))
    distances = np.abs(np.linalg.eigvals(gain)[:, :, None] - curves.centres[:, None, :])
    assert (distances <= curves.radii[:, None, :]).any(axis=2).all()


@pytest.mark.parametrize("measure", [margins, period_limits, worst_case, loop_curves])
def test_an_unstable_tuning_has_no_margins(measure, plant_of, tuning_of):
    with pytest.raises(Refusal, match="unstable"):
        measure(plant_of([["exp(-s)/(s+1)"]]), tuning_of({"kp": 3}))
    with pytest.raises(Refusal, match="only gains, so stability cannot be tested"):
        measure(plant_of([[2.0]]), tuning_of({"kp": 0.1}))


def test_bad_arguments(column):
    for attempt in (
        lambda: worst_case(*column, gain=20),
        lambda: worst_case(*column, lag=math.nan),
        lambda: period_limits(*column, max_ms=0.5),
        lambda: loop_curves(*column, [0]),
        lambda: loop_curves(*column, [4], period=1),
    ):
        with pytest.raises(InputError):
            attempt()
