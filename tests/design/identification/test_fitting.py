"""Known plants, recovered from records that were made without the fitter's code."""

import numpy as np
import pytest

from loopwright.config import Transfer
from loopwright.design.identification import identify
from loopwright.design.records import Record, Series
from support.recorded_tests import (
    binary,
    identified,
    lagged,
    one_at_a_time,
    record_of,
    respond,
    step_response,
)

PLAIN = lagged(2.0, 30, 7.4)


def noisy(rows, moves, level=0.01):
    outputs = respond(rows, moves)
    return outputs + level * outputs.std() * np.random.default_rng(1).standard_normal(outputs.shape)


def moves_of(inputs, rows=600, hold=40):
    return binary(np.random.default_rng(3), inputs, rows, hold)


def values(element):
    return [each.value for each in (element.gain, element.lag, element.delay)]


@pytest.mark.parametrize(
    ("true", "form"),
    [
        (PLAIN, "first order"),
        (Transfer.from_lags(-0.5, [30, 12], delay=4.5), "second order"),
        (Transfer((1.5,), (100, 8, 1), 3.0), "second order"),
        (Transfer.from_lags(1.0, [20, 6], [60], 5.0), "lead"),
        (Transfer.from_lags(1.0, [20, 8], [-15], 2.0), "lead"),
        (Transfer((0.02,), (1, 0), 6.5), "integrator"),
        (Transfer((0.02,), (15, 1, 0), 3.0), "lagged integrator"),
    ],
)
def test_each_form_is_chosen_where_it_is_true(true, form):
    moves, time = moves_of(1), np.arange(200.0)
    found = identified(moves, noisy([[true]], moves))
    wanted = step_response(true, time)
    assert found.elements["y1"]["u1"].form == form
    assert step_response(found.plant.transfer("y1", "u1"), time) == pytest.approx(
        wanted, abs=0.02 * np.ptp(wanted)
    )


def test_an_absent_effect_is_zero_with_a_confidence_interval():
    moves = moves_of(2)
    found = identified(moves, noisy([[PLAIN, Transfer()]], moves, 0.05))
    absent = found.elements["y1"]["u2"]
    assert absent.form == "zero" and not found.plant.transfer("y1", "u2")
    assert -0.1 < absent.gain.low < 0 < absent.gain.high < 0.1


def test_units_far_apart_change_nothing():
    moves = moves_of(2)
    outputs = noisy([[PLAIN, lagged(-1, 50, 12)]], moves)
    found = identified(moves * [[1e4], [0.01]] + [[1e5], [0.5]], 0.014 + 1e-4 * outputs)
    assert values(found.elements["y1"]["u1"]) == pytest.approx([2e-8, 30, 7.4], rel=0.03)
    assert values(found.elements["y1"]["u2"]) == pytest.approx([-0.01, 50, 12], rel=0.03)
    assert [each.nominal for each in found.plant.inputs.values()] == [1e5, 0.5]
    assert found.plant.outputs["y1"].nominal == pytest.approx(0.014, abs=2e-6)


@pytest.mark.parametrize("first_row", [40, 95], ids=["switched on in row 1", "in motion"])
def test_a_start_away_from_rest(first_row):
    moves = 40 * (moves_of(1) != 0) + 20 * moves_of(1)
    found = identify(
        record_of(moves, 20 + noisy([[PLAIN]], moves), rows=slice(first_row, None)), ["u1"], ["y1"]
    )
    assert values(found.elements["y1"]["u1"]) == pytest.approx([2, 30, 7.4], rel=0.03)
    assert found.plant.outputs["y1"].nominal == pytest.approx(
        20 + 2 * found.plant.inputs["u1"].nominal, rel=0.01
    )
    assert found.fit["y1"] > 95 > found.fit_from_rest["y1"]


def test_drift_and_spikes_spoil_the_fit_but_not_the_gain():
    moves = moves_of(1, 1200)
    outputs = noisy([[PLAIN]], moves) + np.linspace(0, 5, 1200)
    outputs[0, 50::97] += 15
    found = identified(moves, outputs)
    assert values(found.elements["y1"]["u1"]) == pytest.approx([2, 30, 7.4], rel=0.05)
    assert found.fit["y1"] < 60
    assert any("12 spikes" in note for note in found.notes)


def test_uneven_samples_a_gap_and_an_input_logged_on_change():
    random = np.random.default_rng(2)
    time, changes = np.sort(random.uniform(0, 600, 500)), np.array([0, 41.3, 170.8, 330.1, 455.5])
    time, levels = time[(time < 200) | (time > 290)], np.array([0.0, 1, 0, 1, 0])
    output = sum(
        jump * step_response(PLAIN, time - at) for at, jump in zip(changes[1:], np.diff(levels), strict=True)
    )
    found = identify(Record("", {"u": Series(changes, levels), "y": Series(time, output)}), ["u"], ["y"])
    assert values(found.elements["y"]["u"]) == pytest.approx([2, 30, 7.4], rel=0.01)


def test_a_gap_that_hides_a_move_splits_the_record():
    moves = one_at_a_time(1, 200)
    record = record_of(moves, noisy([[PLAIN]], moves), rows=np.r_[:370, 440:800])
    found = identify(record, ["u1"], ["y1"])
    assert values(found.elements["y1"]["u1"]) == pytest.approx([2, 30, 7.4], rel=0.03)
    assert len(found.replays) == 2


def test_a_move_made_while_its_tag_was_bad_splits_the_record():
    moves, time = one_at_a_time(1, 200), np.arange(800.0)
    bad = (time > 370) & (time < 460)
    signals = {"u": Series(time[~bad], moves[0, ~bad], lost=time[bad])}
    found = identify(Record("", signals | {"y": Series(time, noisy([[PLAIN]], moves)[0])}), ["u"], ["y"])
    assert values(found.elements["y"]["u"]) == pytest.approx([2, 30, 7.4], rel=0.03)


@pytest.mark.parametrize(
    "fault",
    [
        lambda y: np.minimum(y, 1.2),
        lambda y: np.r_[y[:220], np.full(150, y[220]), y[370:]],
        lambda y: np.r_[y[:300], np.full(12, -50), y[312:]],
    ],
    ids=["at the end of its range", "frozen", "dropped out"],
)
def test_a_frozen_reading_is_ignored(fault):
    moves = one_at_a_time(1, 200)
    found = identified(moves, fault(noisy([[PLAIN]], moves)[0])[None])
    assert values(found.elements["y1"]["u1"]) == pytest.approx([2, 30, 7.4], rel=0.03)
    assert "frozen or at the end of its range" in found.warnings[0]


def test_a_steady_drift_is_not_taken_for_a_slow_tail():
    moves = one_at_a_time(2, 150)
    found = identified(moves, noisy([[PLAIN, lagged(1, 20, 3)]], moves) + np.linspace(0, 3, 1050))
    assert [each.gain.value for each in found.elements["y1"].values()] == pytest.approx([2, 1], rel=0.02)
    assert len(found.warnings) == 1 and "drifted steadily" in found.warnings[0]


def test_separate_tests_of_an_input_and_a_disturbance_make_one_plant():
    rows, step = [[PLAIN, lagged(-1, 20, 3)]], one_at_a_time(1, 140)
    tests = [np.vstack([step, 0 * step]), np.vstack([0 * step, step])]
    records = [record_of(moves, 9 * n + noisy(rows, moves), source=str(n)) for n, moves in enumerate(tests)]
    found = identify(records, ["u1"], ["y1"], disturbances=["u2"])
    assert [each.gain.value for each in found.elements["y1"].values()] == pytest.approx([2, -1], rel=0.01)
    assert list(found.plant.disturbances) == ["u2"] and found.pairing_certain


def test_a_window_leaves_an_upset_out():
    moves = moves_of(1, 900)
    outputs = noisy([[PLAIN]], moves)
    outputs[0, :100], outputs[0, 700:] = 9, -9
    found = identified(moves, outputs, start="100s", end="11min")
    assert values(found.elements["y1"]["u1"]) == pytest.approx([2, 30, 7.4], rel=0.03)


def test_a_level_gets_the_input_that_balances_it():
    moves = moves_of(1) + 0.3
    found = identified(50 + moves, noisy([[Transfer((0.02,), (1, 0), 4)]], moves), integrating=["y1"])
    assert found.plant.inputs["u1"].nominal == pytest.approx(50, abs=0.02)
    assert found.pairing_certain
