import numpy as np
import pytest
from scipy.signal import lfilter

from loopwright.config import Plant, Tuning
from loopwright.design.health import find_oscillation, response_time, steps_in
from support.upset_loops import upset_loop

TIME = np.arange(2048.0)


def noise(seed, memory=0.0):
    return lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=len(TIME)))


@pytest.mark.parametrize("period", [2, 3.3, 9, 47.5, 300])
def test_a_sine_on_a_large_drifting_value_gives_its_period_and_amplitude(period):
    signal = 1e6 + 1e-4 * TIME + 0.3 * np.cos(2 * np.pi * TIME / period) + 0.03 * noise(0)
    assert find_oscillation(signal, 0.5) == pytest.approx((period / 2, 0.3), rel=0.06)


def test_a_sticking_valves_square_wave_gives_its_fundamental():
    found = find_oscillation(np.sign(np.sin(2 * np.pi * (TIME + 0.5) / 80)), 1.0)
    assert found == pytest.approx((80, 4 / np.pi), rel=0.03)


@pytest.mark.parametrize("memory", [0.0, 0.9, 0.99, 1.0])
def test_noise_is_no_oscillation(memory):
    assert not any(find_oscillation(noise(seed, memory), 1.0) for seed in range(40))


def test_only_a_continuing_oscillation_counts():
    sine = np.sin(2 * np.pi * TIME / 20)
    assert find_oscillation(sine * (TIME > 1800) + 0.1 * noise(1), 1.0).period == pytest.approx(20, rel=0.03)
    assert not find_oscillation(sine * (TIME < 1900) + 0.1 * noise(1), 1.0)
    assert not find_oscillation(sine * np.exp(-np.maximum(TIME - 1850, 0) / 60) * (TIME > 1850), 1.0)


def test_a_pv_that_leaves_its_range_in_every_cycle_oscillates():
    sine = np.sin(2 * np.pi * TIME / 50)
    found = find_oscillation(np.where(np.abs(sine) < 0.7, sine, np.nan), 1.0)
    assert found.period == pytest.approx(50, rel=0.01) and 0.7 < found.amplitude < 1


def test_gaps_and_flat_lines():
    sine = np.sin(2 * np.pi * TIME / 20)
    sine[[100, 2000]] = sine[500:900] = np.nan
    assert find_oscillation(sine, 1.0) == pytest.approx((20, 1), rel=0.01)
    assert not any(find_oscillation(np.where(TIME % 50 < 20, np.nan, noise(n, 0.9)), 1.0) for n in range(20))
    for nothing in ([], [np.nan] * 500, [0.0] * 500, [0.1] * 500):
        assert find_oscillation(nothing, 1.0) is None


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({}, "fits"),
        ({"gain": 1.1}, "fits"),
        ({"gain": 1.6}, "differs"),
        ({"gain": 0.5}, "differs"),
        ({"lag": 3.0}, "differs"),
        ({"delay": 2.5}, "differs"),
        ({"gain": 2.0, "level": True, "drift": 0.01, "loads": 0}, "differs"),
        ({"gain": 1.6, "steps": 0, "loads": 10}, "unknown"),
        ({"gain": 1.6, "steps": 1}, "unknown"),
    ],
    ids=str,
)
def test_the_model_is_checked_on_steps_alone(changes, verdict):
    assert [upset_loop(seed, **changes).check().verdict for seed in range(2)] == [verdict] * 2


def test_one_contradicting_step_makes_the_check_inconclusive():
    """A load meets the first of five steps here."""
    assert upset_loop(1, gain=2.0, level=True, drift=0.01).check()[:2] == ("unknown", 5)


def test_the_error_is_that_of_the_gain():
    """The pv ends at 1.6 times what the model expects; the peak of that lies a little above its end."""
    assert 0.45 < upset_loop(4, gain=1.6, loads=0).check().error < 0.7


def test_loads_in_closed_loop_are_not_blamed_on_the_model():
    assert "differs" not in {upset_loop(seed, loads=20, drift=0.1).check().verdict for seed in range(5)}


@pytest.mark.parametrize(("model", "seconds"), [("2 exp(-3s)/(10s+1)", 23), ("2", None), ("2/(10s-1)", None)])
def test_the_response_time_is_dead_time_and_four_over_the_crossover(model, seconds):
    signals = {"inputs": {"u": {}}, "outputs": {"y": {}}, "model": {"y": {"u": model}}}
    plant = Plant.parse({"format": 1, "time_unit": "s", **signals})
    tuning = Tuning.parse(
        {"format": 1, "time_unit": "s", "loops": [{"pv": "y", "mv": "u", "kp": 1, "ti": 10}]}
    )
    assert response_time(plant, tuning, "y") == (seconds and pytest.approx(seconds, rel=0.06))


def test_set_point_steps_that_move_no_output_prove_nothing():
    case = upset_loop(0, steps=0, loads=0)
    case.setpoint = upset_loop(0).setpoint
    assert case.check().verdict == "unknown"


def test_steps_are_found_once_however_they_are_spread_and_feedback_is_none():
    time, auto, flat = np.arange(400.0), np.ones(400), np.zeros(400)
    for start in np.arange(100, 101, 0.02):
        for length in (1, 2, 30):
            (step,) = steps_in(np.clip((time - start) / length, 0, 1), flat, auto, 36)
            assert 101 <= step <= 102
    assert steps_in(flat, (time > 100) * 1.0, 1 - auto, 36) == [101]
    assert steps_in(flat, (time > 100) * 1.0, auto, 36) == []
    assert steps_in(noise(0, 0.9)[:400], flat, auto, 36) == []
