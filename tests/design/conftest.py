import json
from pathlib import Path

import pytest

from loopwright.config import Plant, Tuning


@pytest.fixture(scope="session")
def published():
    """Figures for the bundled plants, recomputed from their published models outside this package."""
    return json.loads(Path(__file__).with_name("published.json").read_text())


@pytest.fixture(scope="session")
def plant_of():
    """A plant with outputs y1... and inputs u1..., from rows of elements."""

    def build(rows, time_unit="s", scales=None):
        def signals(letter, count):
            names = [f"{letter}{n + 1}" for n in range(count)]
            return {name: {"scale": (scales or {}).get(name, 1.0)} for name in names}

        outputs, inputs = signals("y", len(rows)), signals("u", len(rows[0]))
        model = {y: dict(zip(inputs, row, strict=True)) for y, row in zip(outputs, rows, strict=True)}
        return Plant(format=1, time_unit=time_unit, inputs=inputs, outputs=outputs, model=model)

    return build


@pytest.fixture(scope="session")
def tuning_of():
    """A tuning from each loop's settings. Loop n pairs yn with un unless it says otherwise."""

    def build(*loops, cross=(), time_unit="s"):
        paired = [{"pv": f"y{n}", "mv": f"u{n}", **loop} for n, loop in enumerate(loops, 1)]
        return Tuning(format=1, time_unit=time_unit, loops=paired, cross=cross)

    return build


@pytest.fixture(scope="session")
def fed_column():
    """Wood and Berry's column with its feed disturbance, and with scales that are not all 1."""
    model = {
        "y1": {"u1": "12.8 exp(-s)/(16.7s+1)", "u2": "-18.9 exp(-3s)/(21s+1)"},
        "y2": {"u1": "6.6 exp(-7s)/(10.9s+1)", "u2": "-19.4 exp(-3s)/(14.4s+1)"},
    }
    model["y1"]["feed"], model["y2"]["feed"] = "3.8 exp(-8.1s)/(14.9s+1)", "4.9 exp(-3.4s)/(13.2s+1)"
    signals = {"inputs": {"u1": {}, "u2": {}}, "outputs": {"y1": {"scale": 2}, "y2": {}}}
    return Plant(format=1, time_unit="min", disturbances={"feed": {"scale": 0.5}}, model=model, **signals)
