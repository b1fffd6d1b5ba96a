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
