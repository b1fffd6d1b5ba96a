"""Plant and tuning files."""

import tomllib

import pytest

from loopwright.config import (
    ConfigError,
    InputError,
    Plant,
    Term,
    Transfer,
    Tuning,
    bundled_plants,
    load_plant,
    load_tuning,
    save_tuning,
)


def plant(element, **tables):
    signals = {"inputs": {"u": {}}, "outputs": {"y": {}}, "model": {"y": {"u": element}}}
    return Plant.parse({"format": 1, "time_unit": "min", **signals, **tables}, "plant.toml")


def tuning(*loops, **tables):
    entries = [{"pv": f"y{n}", "mv": f"u{n}", "kp": 2.0, **gains} for n, gains in enumerate(loops)]
    return Tuning.parse({"format": 1, "time_unit": "min", "loops": entries, **tables}, "tuning.toml")


@pytest.mark.parametrize(
    "element",
    [
        "2 (1 - s) exp(-3s) / ((4s+1) (5s+1))",
        {"gain": 2, "lags": [4, 5], "leads": [-1], "delay": 3},
        {"num": [-4, 4], "den": [0, 40, 18, 2], "delay": 3},
    ],
)
def test_each_form_of_an_element_comes_out_in_seconds(element):
    assert plant(element).transfer("y", "u") == Transfer((-120, 2), (72_000, 540, 1), 180)


def test_a_number_is_a_gain_and_a_missing_entry_is_zero():
    two = plant(3, disturbances={"d": {}})
    assert (two.transfer("y", "u"), bool(two.transfer("y", "d"))) == (Transfer((3,)), False)


@pytest.mark.parametrize(
    ("signal", "scale"), [({}, 1), ({"range": [90, 100]}, 10), ({"range": [0, 9], "scale": 2}, 2)]
)
def test_the_scale_defaults_to_the_width_of_the_range(signal, scale):
    assert plant(1, outputs={"y": signal}).outputs["y"].effective_scale == scale


def test_all_of_a_files_errors_come_at_once_each_with_its_value_and_advice():
    raw = {
        "format": 1,
        "time_units": "min",
        "inputs": {"reflux": {"range": [4, 0]}, "steam": {"nominal": "1.7"}},
        "outputs": {"top.pv": {}},
        "model": {"top.pv": {"reflx": 2, "steam": {"gain": 1, "lag": [2]}}},
    }
    with pytest.raises(ConfigError) as caught:
        Plant.parse(raw, "plant.toml")
    assert str(caught.value).splitlines() == [
        'plant.toml: time_unit: is missing; give "s", "min" or "h"',
        "plant.toml: inputs.reflux.range = [4, 0]: must be [low, high], with low below high",
        'plant.toml: inputs.steam.nominal = "1.7": must be a number, without quotes',
        'plant.toml: model."top.pv".steam.lag = [2]: unknown key; did you mean "lags"?',
        'plant.toml: time_units = "min": unknown key; did you mean "time_unit"?',
        'plant.toml: model."top.pv".reflx = 2: is not an input or a disturbance; did you mean "reflux"?',
    ]


@pytest.mark.parametrize(
    ("element", "tables", "reason"),
    [
        ("exp(2s)", {}, "negative dead time"),
        ("s + 1", {}, "more zeros than poles"),
        (True, {}, "must be a finite gain"),
        (float("nan"), {}, "must be a finite gain"),
        ({"num": [1], "den": [0]}, {}, "divides by zero"),
        ({"num": [1], "den": [1] * 32}, {}, "limit of 30"),
        ({"gain": 1, "lags": [-2]}, {}, "greater than or equal to 0"),
        (1, {"uncertainty": {"y": {"v": {"gain": 0.1}}}}, "uncertainty.y.v.*not an input"),
        (1, {"format": "1"}, "must be 1"),
        (1, {"disturbances": {"u": {}}}, "its own name"),
        (1, {"inputs": {"u": {"range": [1, 2]}}}, "nominal: is missing"),
        (1, {"inputs": {"u": {"range": [1, 2], "nominal": 3}}}, "must lie within"),
        (
            1,
            {"inputs": {f"u{n}": {} for n in range(501)}},
            "^plant.toml: inputs: has 501 entries; the limit is 500$",
        ),
    ],
)
def test_an_impossible_plant_is_refused(element, tables, reason):
    with pytest.raises(ConfigError, match=reason):
        plant(element, **tables)


def test_a_plant_of_100_by_100_loads():
    inputs, outputs = ({f"{letter}{n}": {} for n in range(100)} for letter in "uy")
    model = {y: dict.fromkeys(inputs, "2 exp(-s)/(5s+1)") for y in outputs}
    assert plant(1, inputs=inputs, outputs=outputs, model=model).transfer("y99", "u99").delay == 60


def test_bundled_plants_load_by_name_and_are_described():
    assert {"wood-berry", "alatiqi", "vinante-luyben"} <= bundled_plants().keys()
    for name, description in bundled_plants().items():
        assert (load_plant(name).name, description.endswith(".")) == (name, True)
    with pytest.raises(InputError, match='did you mean "wood-berry"'):
        load_plant("woodberry")


@pytest.mark.parametrize("gains", [{"ti": 4, "td": 0.5}, {"ki": 0.5, "kd": 1.0}])
def test_gains_come_out_in_seconds_with_their_defaults(gains):
    assert tuning(gains).terms == (Term("y0", "u0", kp=2, ki=0.5 / 60, kd=60, tf=3, b=1, c=0),)


@pytest.mark.parametrize(
    ("loops", "tables", "reason"),
    [
        ([], {}, "at least 1 loop"),
        ([{"ki": 1, "ti": 1}], {}, "not both"),
        ([{"ti": 0}], {}, "greater than 0"),
        ([{"ki": 1e308}], {}, "ki = 1e.308: must be within"),
        ([{"kp": 0, "ti": 3}], {}, "give ki instead"),
        ([{"kp": 0, "kd": 1}], {}, "tf: is missing"),
        ([{"kd": -1}], {}, "tf: is missing"),
        ([{}, {"mv": "u0"}], {}, r'loops\[2\].mv = "u0": is already the mv of the loop "y0"'),
        ([{}, {"pv": "y0"}], {}, "already has a loop"),
        ([{"mv": "y1"}, {}], {}, "add cascade = true"),
        ([{"cascade": True}], {}, "must name the inner loop"),
        ([{"mv": "y1", "cascade": True}, {"mv": "y0", "cascade": True}], {}, "makes the cascade circular"),
        ([{}], {"cross": [{"pv": "y0", "mv": "u0", "kp": 1}]}, "already has a term"),
        ([{}], {"cross": [{"pv": "y0", "mv": "u9", "kp": 1}]}, "not the mv of a loop"),
        ([{}, {}], {"cross": [{"pv": "y0", "mv": "u1", "kp": 1, "lead": 2}]}, "needs a lag"),
        ([{}], {"feedforward": [{"disturbance": "y0", "mv": "u0", "gain": 1}]}, "must be a disturbance"),
    ],
)
def test_an_impossible_tuning_is_refused(loops, tables, reason):
    with pytest.raises(ConfigError, match=reason):
        tuning(*loops, **tables)


def test_a_tuning_survives_saving_whatever_its_names_and_comment(tmp_path):
    name = 'a "b"\n\\ Kühl'
    cross = [{"pv": name, "mv": "u1", "kp": 0.0, "ki": 1e-7, "lead": -1.0, "lag": 2.0, "delay": 0.5}]
    made = tuning(
        {"pv": name, "ti": 1 / 3}, {}, cross=cross, feedforward=[{"disturbance": "d", "mv": "u0", "gain": 2}]
    )
    save_tuning(made, tmp_path / "t.toml", comment="for x\0\nformat = 9")
    assert load_tuning(tmp_path / "t.toml") == made
    assert tomllib.loads((tmp_path / "t.toml").read_text())["format"] == 1
