import control
import numpy as np
import pytest
from scipy.special import gammainc

from loopwright.config import InputError, Plant, load_plant
from loopwright.simulator.process.continuous import Process
from loopwright.simulator.process.sampled import SampledPlant


def plant_of(row, **signals):
    inputs = {name: signals.get(name, {}) for name in row}
    outputs = {"y": signals.get("y", {})}
    return Plant.parse(
        {"format": 1, "time_unit": "s", "inputs": inputs, "outputs": outputs, "model": {"y": row}}
    )


def at_any_instants(plant, times):
    process = Process(plant)
    process.hold([1.0])
    return [process.advance(time)[0] for time in times]


def on_a_grid(plant, times):
    sampled = SampledPlant(plant, times[0], [("u", 0.0)], len(times))
    return [sampled.step(np.ones(1))[0] for _ in times]


STEP_RESPONSES = {
    "3 / (5s + 1)": lambda t: 3 * (1 - np.exp(-t / 5)),
    "2 / s": lambda t: 2 * t,
    "1 / s^2": lambda t: t**2 / 2,
    "1 / (s (2s + 1))": lambda t: t - 2 * (1 - np.exp(-t / 2)),
    "4 / (s^2 + 4)": lambda t: 1 - np.cos(2 * t),
    "5 / (s^2 + 2s + 5)": lambda t: 1 - np.exp(-t) * (np.cos(2 * t) + np.sin(2 * t) / 2),
    "1 / (8s - 1)": lambda t: np.exp(t / 8) - 1,
    "1 / ((8s - 1)(s + 1))": lambda t: (8 * np.exp(t / 8) + np.exp(-t)) / 9 - 1,
    "(1 - 6s) / (2s + 1)": lambda t: 1 - 4 * np.exp(-t / 2),
    "-7": lambda t: -7 + 0 * t,
    "1 / (3s + 1)^2": lambda t: gammainc(2, t / 3),
    "1 / (0.7s + 1)^30": lambda t: gammainc(30, t / 0.7),
    "1 / ((1e4 s + 1)(1e-4 s + 1))": lambda t: 1 - (np.exp(-t / 1e4) - 1e-8 * np.exp(-t * 1e4)) / (1 - 1e-8),
}


@pytest.mark.parametrize("respond", [at_any_instants, on_a_grid])
@pytest.mark.parametrize("delay", [0.0, 0.1, 2.345])
@pytest.mark.parametrize("element", STEP_RESPONSES)
def test_step_responses_are_the_analytic_ones(element, delay, respond):
    times = 0.9 * np.arange(1, 45)
    expected = np.where(times > delay, STEP_RESPONSES[element](np.maximum(times - delay, 0)), 0)
    found = respond(plant_of({"u": f"({element}) * exp(-{delay}s)"}), times)
    assert found == pytest.approx(expected, abs=1e-8)


def test_a_multivariable_plant_agrees_with_python_control():
    plant, fine, ratio = load_plant("alatiqi"), 0.6, 70  # every dead time is a whole number of fine steps
    moves = np.random.default_rng(1).normal(size=(60, 4))
    expected = np.zeros((len(moves) * ratio + 1, 4))
    for i, output in enumerate(plant.outputs):
        for j, source in enumerate(plant.inputs):
            element = plant.transfer(output, source)
            delayed = np.r_[np.zeros(round(element.delay / fine)), np.repeat(moves[:, j], ratio), 0]
            system = control.c2d(control.ss(control.tf(element.num, element.den)), fine)
            expected[:, i] += control.forced_response(system, inputs=delayed[: len(expected)]).outputs
    sampled = SampledPlant(plant, fine * ratio, [(name, 0.0) for name in plant.inputs], len(moves))
    process = Process(plant)
    for k, move in enumerate(moves, 1):
        process.hold(move)
        assert process.advance(k * fine * ratio) == pytest.approx(expected[k * ratio], abs=1e-9)
        assert sampled.step(move) == pytest.approx(expected[k * ratio], abs=1e-9)


def test_changes_at_ragged_instants_add_up_however_rarely_the_plant_is_read():
    rng = np.random.default_rng(2)
    instants, values = np.cumsum(rng.exponential(0.1, 500)), rng.normal(size=500)
    process = Process(plant_of({"u": "exp(-11.3s) / (3s + 1)^2"}))
    for instant, value in zip(instants, values, strict=True):
        process.advance(instant)
        process.hold([value])
    end = instants[-1] + 9.0
    expected = np.diff(values, prepend=0) @ gammainc(2, np.maximum(end - 11.3 - instants, 0) / 3)
    assert process.advance(end)[0] == pytest.approx(expected, abs=1e-11)


def test_inputs_saturate_and_values_are_about_nominal():
    process = Process(plant_of({"u": "2 / (s + 1)"}, u={"nominal": 60, "range": [0, 100]}, y={"nominal": 5}))
    assert process.advance(10.0)[0] == 5
    process.hold([250.0])
    assert process.advance(1e9)[0] == pytest.approx(5 + 2 * 40)
    with pytest.raises(InputError, match="finite"):
        process.hold([np.nan])
    with pytest.raises(InputError, match="cannot advance"):
        process.advance(3.0)


def test_feedback_holds_an_unstable_pole_that_a_load_shares_for_ever():
    process = Process(plant_of({"u": "1 / ((s - 1)(0.1s + 1))", "load": "exp(-2s) / (s - 1)"}))
    for k in range(1, 2000):  # separate states would reach exp(100)
        y = process.advance(k * 0.05)[0]
        process.hold([-3 * y, 1.0])
    assert y == pytest.approx(0.5)  # y = -(u + load) at rest


def test_a_hundred_by_hundred_plant_steps():
    rng = np.random.default_rng(3)
    gain, lag, delay = (
        rng.normal(size=(100, 100)),
        rng.uniform(5, 50, (100, 100)),
        rng.uniform(0, 9, (100, 100)),
    )
    model = {
        f"y{i}": {
            f"u{j}": {"gain": gain[i, j], "lags": [lag[i, j]], "delay": delay[i, j]} for j in range(100)
        }
        for i in range(100)
    }
    signals = {"inputs": {name: {} for name in model["y0"]}, "outputs": {name: {} for name in model}}
    plant = Plant.parse({"format": 1, "time_unit": "s", "model": model, **signals})
    move = rng.normal(size=100)
    process, sampled = Process(plant), SampledPlant(plant, 1.0, [(name, 0.0) for name in plant.inputs], 20)
    process.hold(move)
    for time in range(1, 21):
        expected = gain * -np.expm1(-np.maximum(time - delay, 0) / lag) @ move
        assert process.advance(time) == pytest.approx(expected, abs=1e-10)
        assert sampled.step(move) == pytest.approx(expected, abs=1e-10)
