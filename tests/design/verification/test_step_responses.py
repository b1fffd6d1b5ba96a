"""The fast linear responses, against the runtime's own law, closed forms and published integrals."""

import numpy as np
import pytest

from loopwright.config import InputError, Refusal, load_plant
from loopwright.design import design
from loopwright.design.verification.step_responses import step_responses
from loopwright.simulator import Step, simulate


def test_setpoint_iae_matches_the_reference(published, tuning_of):
    cases = {name: each["blt"] for name, each in published.items() if "horizon" in each.get("blt", {})}
    assert len(cases) == 6
    for name, right in cases.items():
        plant = load_plant(name)
        loops = ({"kp": kp, "ti": ti} for kp, ti in zip(right["kp"], right["ti"], strict=True))
        tuning, until = tuning_of(*loops, time_unit=plant.time_unit), right["horizon"] * plant.unit_seconds
        found = step_responses(plant, tuning, list(plant.outputs), until=until)
        assert found.iae.sum() / plant.unit_seconds == pytest.approx(right["setpoint_iae"], 2e-3), name


@pytest.mark.parametrize(
    ("name", "interval", "kp", "ti", "td", "iae"),
    [
        ("vinante-luyben", 50, [-1.0502, 1.9354], [7.2372, 2.6318], [0, 0], [6.700, 2.142]),
        ("vinante-luyben", 50, [-1.666, 3.2007], [7, 9.2], [0, 0], [4.142, 2.542]),
        (
            "ogunnaike-ray",
            400,
            [1.4802, -0.2892, 2.5838],
            [16.7038, 18.3007, 6.7397],
            [1.1441, 1.2535, 0.4616],
            [40.67, 122.67, 213.88],
        ),
        (
            "alatiqi",
            400,
            [2.0632, 2.6594, 1.0694, 1.8321],
            [79.7944, 8.2786, 8.1816, 30.6749],
            [4.8068, 0.4987, 0.4929, 1.8479],
            [127.4, 9.68, 135.9, 130.1],
        ),
    ],
)
def test_published_closed_loop_results(name, interval, kp, ti, td, iae, tuning_of):
    plant, end = load_plant(name), interval * len(kp)
    loops = ({"kp": p, "ti": i, "td": d, "tf": d / 100, "c": 1} for p, i, d in zip(kp, ti, td, strict=True))
    found = step_responses(plant, tuning_of(*loops, time_unit="min"), list(plant.outputs), until=end * 60)
    scales = np.array([each.effective_scale for each in plant.outputs.values()])
    times = np.linspace(0, end, 100_001)
    errors = sum(
        np.array([np.interp(times - n * interval, found.times / 60, each, left=0) for each in step])
        / scales[n]
        for n, step in enumerate(found.errors * scales[:, None])
    )
    assert np.trapezoid(np.abs(errors), times) == pytest.approx(iae, 0.01)
    if iae[0] == 6.7:
        assert np.trapezoid(errors**2, times) == pytest.approx([3.041, 0.890], 0.01)
        assert np.trapezoid(np.abs(errors) * times, times) == pytest.approx([113.7, 73.8], 0.01)


@pytest.mark.parametrize("ki", [1.0, 1e-5])
def test_a_cancelled_lag_gives_an_exponential_however_sluggish(ki, plant_of, tuning_of):
    found = step_responses(plant_of([["1/(3s+1)"]]), tuning_of({"kp": 3 * ki, "ki": ki}), ["y1"])
    assert found.settled
    assert np.ravel([found.iae, found.ise, found.itae]) == pytest.approx([1 / ki, 0.5 / ki, ki**-2], 5e-3)
    assert found.travel.item() == pytest.approx(3 * ki + abs(1 - 3 * ki), 0.01)


@pytest.mark.parametrize("lag", [1e-2, 1e-4, 1e-7])
def test_a_lag_far_shorter_than_the_period_leaves_a_staircase(lag, plant_of, tuning_of):
    """The sampled errors sum to 1/ki. Each is read just before the pv jumps, which takes a period off."""
    found = step_responses(
        plant_of([[f"1/({lag}s+1)"]]), tuning_of({"kp": 0.1, "ki": 0.1}), ["y1"], period=1.0
    )
    assert found.iae.item() == pytest.approx(9.0, 5e-3)


def test_a_slow_tail_after_a_fast_start_is_counted(plant_of, tuning_of):
    found = step_responses(plant_of([["exp(-0.1s)/(s+1)"]]), tuning_of({"kp": 1, "ki": 1e-4}))
    assert found.iae.ravel() == pytest.approx([1e4, 1e4], 2e-3)  # ∫e is 1/ki, and e keeps its sign
    assert len(found.times) < 10_000


def test_an_error_that_stays_is_not_called_settled(plant_of, tuning_of):
    plant = plant_of([["exp(-s)/(5s+1)"]])
    assert not step_responses(plant, tuning_of({"kp": 1})).settled
    assert not step_responses(plant, tuning_of({"kp": 1, "ki": 0.01}), until=100).settled


@pytest.mark.parametrize(
    ("options", "period"),
    [
        ({"method": "chien"}, 30.0),
        ({"method": "blt", "form": "pid"}, 20.0),
        ({"method": "etf", "structure": "full"}, 30.0),
        ({"method": "svd"}, 30.0),
        ({"method": "decoupler", "decoupling": "static"}, 30.0),
        ({"method": "decoupler", "form": "pid", "feedforward": True}, 26.0),
        ({"method": "decoupler", "feedforward": True}, None),
    ],
    ids=str,
)
def test_the_runtime_executes_each_kind_of_tuning_as_predicted(options, period, fed_column):
    tuning, until = design(fed_column, period=period, **options).tuning, 6000.0
    found = step_responses(fed_column, tuning, ["y1", "feed", "u2"], period=period, until=until)
    for n, name in enumerate(found.steps[: 3 if period else 2]):
        size = (fed_column.outputs | fed_column.inputs | fed_column.disturbances)[name].effective_scale
        scan = period or 1.5
        run = simulate(fed_column, tuning, [Step(name, size)], until, period=scan, delay=period or 0.0)
        for ours, theirs in ((found.iae / 60, run.iae), (found.itae / 3600, run.itae)):
            right = np.array([theirs["y1"] / 2, theirs["y2"]])
            assert ours[n] == pytest.approx(right, abs=0.01 * right.max())
        outputs = np.interp(found.times, run.trace.time, run.trace.outputs["y2"])
        # The kernel cuts a corner by 0.36 steps times the change of slope, which a reversal doubles.
        rounded_corner = 0.72 * np.abs(np.diff(outputs)).max()
        allowed = max(0.02 * np.abs(found.outputs[n]).max(), rounded_corner)
        assert found.outputs[n, 1] == pytest.approx(outputs, abs=allowed)
        travel = [np.abs(np.diff(each, prepend=0)).sum() for each in run.trace.inputs.values()]
        assert found.travel[n] == pytest.approx(travel, abs=0.05 * max(travel))


def test_what_cannot_be_simulated_is_refused(plant_of, tuning_of):
    plant, tuning = plant_of([["exp(-s)/(s+1)"]]), tuning_of({"kp": 1, "ki": 0.1})
    with pytest.raises(Refusal, match="unstable"):
        step_responses(plant, tuning_of({"kp": 3, "ki": 0.1}))
    for options in ({"steps": ["y7"]}, {"steps": []}, {"steps": ["y1", "y1"]}, {"until": 0}, {"period": -1}):
        with pytest.raises(InputError):
            step_responses(plant, tuning, **options)
