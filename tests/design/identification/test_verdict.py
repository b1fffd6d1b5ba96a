"""Flaws in a test give warnings, and make the pairing uncertain."""

import numpy as np
import pytest

from loopwright.config import InputError, Refusal, Transfer
from loopwright.design import identify
from loopwright.design.records import Record, Series
from support.recorded_tests import binary, identified, lagged, noise, one_at_a_time, record_of, respond, trial

APART = [[lagged(2, 20, 3), lagged(0.5, 30, 6)], [lagged(-0.6, 25, 5), lagged(1.5, 15, 2)]]


def recorded(rows, moves, level=0.02):
    random = np.random.default_rng(5)
    return np.array([each + level * noise(random, "white", len(each)) for each in respond(rows, moves)])


def moves_of(inputs, rows=400, seed=3):
    return binary(np.random.default_rng(seed), inputs, rows, 25)


def uncertain(found, words):
    return not found.pairing_certain and any(words in warning for warning in found.warnings)


def test_intervals_hold_the_true_gains_under_every_kind_of_noise(every_draw):
    trials = [trial(seed) for seed in (1, 2, 4, 7)]
    assert np.mean([hit for each in trials for hit in each.covered["gain"]]) >= 0.85
    assert not any(each.certain and not each.right for each in trials)
    assert sum(each.certain for each in trials) >= 3


def test_the_interval_is_as_wide_as_theory_says():
    """One long step in AR(1) noise: a difference of two means, each of variance σ²/(n (1 − a)²)."""
    moves = np.repeat([[0.0, 1.0]], 1200, axis=1)
    outputs = respond([[lagged(5, 8, 2)]], moves) + 0.1 * noise(np.random.default_rng(0), "coloured", 2400)
    expected = 1.96 * 0.1 * np.sqrt(2 / 1200 * (1.9 / 0.1 + 0.09) / 1.09)
    assert 0.7 < identified(moves, outputs).elements["y1"]["u1"].gain.half_width / expected < 2


def test_a_good_test_is_certain_and_bounds_the_rga(every_draw):
    found = identified(moves_of(2), recorded(APART, moves_of(2)))
    assert (found.pairing, found.pairing_certain, found.warnings) == ({"y1": "u1", "y2": "u2"}, True, ())
    assert 0.89 < found.rga["y1"]["u1"].low < 1 / 1.1 < found.rga["y1"]["u1"].high < 0.93


def test_a_high_fit_does_not_make_a_tied_pairing_certain(every_draw):
    rows = [[lagged(1, 20, 3), lagged(1, 20, 3)], [lagged(-1, 20, 3), lagged(1, 20, 3)]]
    found = identified(moves_of(2), recorded(rows, moves_of(2)))
    assert min(found.fit.values()) > 95 and uncertain(found, "cannot decide the pairing")


def test_a_short_test_is_called_short():
    moves = np.repeat([[0.0, 1, 1, 1]], 40, axis=1)
    assert uncertain(identified(moves, recorded([[lagged(2, 100, 3)]], moves, 0.005)), "too short")


def test_an_undeclared_integrator_gives_a_warning():
    moves = moves_of(1)
    assert uncertain(identified(moves, recorded([[Transfer((0.1,), (1, 0), 2)]], moves)), "--integrating")


def test_an_input_that_never_moved_is_unknown():
    moves = moves_of(2) * [[1], [0]]
    found = identified(moves, recorded(APART, moves))
    assert uncertain(found, '"u2" never moved') and found.elements["y1"]["u2"].form == "unknown"


def test_inputs_that_cannot_be_told_apart_are_refused():
    moves = moves_of(1) * [[1], [-2]]
    with pytest.raises(Refusal, match="always moved together"):
        identified(moves, recorded(APART, moves))


def test_inputs_that_mostly_moved_together_are_fitted_with_a_warning():
    moves = moves_of(1) + moves_of(2, seed=8) * [[0], [0.2]]
    found = identified(moves, recorded(APART[:1], moves, 0.005))
    assert uncertain(found, "mostly moved together")
    assert found.elements["y1"]["u2"].gain.value == pytest.approx(0.5, rel=0.05)


def test_inputs_moved_just_after_one_another_count_as_correlated():
    first = one_at_a_time(1, 100)[0]
    moves = np.array([first, np.roll(first, 6)])
    assert uncertain(identified(moves, recorded(APART[:1], moves)), "mostly moved together")


@pytest.mark.parametrize(
    ("scan", "dead_band", "setpoint"),
    [(1, 0, moves_of(1, 900)[0]), (9, 0, np.zeros(900)), (1, 0.15, np.zeros(900))],
    ids=["following a set point", "on a slow scan", "with a dead band"],
)
def test_a_closed_loop_is_noticed(scan, dead_band, setpoint):
    errors = noise(np.random.default_rng(0), "slow", 900) * (0.05 if setpoint.any() else 0.3)
    moves, outputs, state, integral = np.zeros((1, 900)), np.zeros((1, 900)), 0.0, 0.0
    for n in range(900):
        outputs[0, n] = state + errors[n]
        integral += 0.03 * (setpoint[n] - outputs[0, n]) * scan * (n % scan == 0)
        wanted = 0.6 * (setpoint[n] - outputs[0, n]) + integral
        acts = n % scan == 0 and abs(wanted - moves[0, n - 1]) > dead_band
        moves[0, n] = wanted if acts else moves[0, n - 1]
        state += (2 * moves[0, max(n - 3, 0)] - state) / 20
    assert uncertain(identified(moves, outputs), "closed")


def test_a_noisy_input_is_no_sign_of_feedback():
    moves = one_at_a_time(1, 200)
    logged = moves + 0.05 * np.random.default_rng(9).standard_normal(moves.shape)
    assert identified(logged, recorded([[lagged(2, 20, 3)]], moves)).warnings == ()


@pytest.mark.parametrize("upset", [0, 1])
def test_a_lone_step_is_trusted_only_if_nothing_else_happened(upset):
    time = np.arange(700)[None]
    moves, load = 1.0 * (time >= 150), respond([[lagged(upset, 20)]], 1.0 * (time >= 200))
    found = identified(moves, recorded([[lagged(1, 20, 3)]], moves) + load)
    assert uncertain(found, "moved only once") if upset else found.pairing_certain


def test_an_input_that_was_polled_slowly_is_named():
    moves, time = moves_of(1, 600), np.arange(600.0)
    series = {"u": Series(time[::7], moves[0, ::7]), "y": Series(time, recorded([APART[0][:1]], moves)[0])}
    assert any("only every 7s" in each for each in identify(Record("", series), ["u"], ["y"]).warnings)


def test_a_gain_interval_allows_for_a_rounded_reading():
    moves = one_at_a_time(1, 200)
    rounded = np.round(2 * recorded([[lagged(1.2, 20, 3)]], moves)) / 2
    gain = identified(moves, rounded).elements["y1"]["u1"].gain
    assert gain.value < 1.1 and gain.low < 1.2 < gain.high


def test_a_dead_time_s_interval_allows_for_a_lag_that_the_noise_hides():
    moves = one_at_a_time(1, 250)
    outputs = recorded([[Transfer.from_lags(1, [50, 6], delay=5)]], moves, 0.08)
    element = identified(moves, outputs).elements["y1"]["u1"]
    assert element.form == "first order" and element.delay.low < 5 < 9 < element.delay.value


def test_validation_shows_a_process_that_has_changed():
    moves = moves_of(1)
    other = record_of(moves, recorded([[lagged(1.2, 20, 3)]], moves))
    found = identified(moves, recorded([[lagged(2, 20, 3)]], moves), validate=[other])
    assert found.validation_fit["y1"] < 50 and uncertain(found, "on the validation data")


@pytest.mark.parametrize("output", [np.full(400, 7.3), noise(np.random.default_rng(0), "coloured", 400)])
def test_an_output_that_does_not_respond_is_refused(output):
    with pytest.raises(Refusal, match="no input had an effect"):
        identified(moves_of(1), output[None])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"outputs": ["u1"]}, "named twice"),
        ({"outputs": ["y9"]}, 'no values of "y9"'),
        ({"outputs": [f"y{n}" for n in range(13)]}, "the limit is 12"),
        ({"integrating": ["u1"]}, "not an output"),
        ({"start": "2h"}, "fewer than 20 samples"),
        ({"end": "soon"}, "the window's end"),
    ],
)
def test_bad_requests_name_their_cause(options, words):
    with pytest.raises(InputError, match=words):
        identify(record_of(moves_of(1), moves_of(1)), **{"inputs": ["u1"], "outputs": ["y1"], **options})
