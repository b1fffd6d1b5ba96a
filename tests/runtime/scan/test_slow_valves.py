"""Wood and Berry's column under full PI, behind valves that lag by a minute."""

import tomllib
from asyncio import sleep
from pathlib import Path

import pytest

from support.fake_unit import simulated
from support.simulated_time import run_simulated
from support.soft_unit import SoftUnit

PLANT = Path(__file__).parents[3] / "examples/hil/plant.toml"
FULL_PI = {  # what `design --structure full --period 5s` gives
    "format": 1,
    "time_unit": "min",
    "loops": [
        {"pv": "top", "mv": "reflux", "kp": 0.16937, "ki": 0.078739},
        {"pv": "bottom", "mv": "steam", "kp": -0.077056, "ki": -0.020015},
    ],
    "cross": [
        {"pv": "bottom", "mv": "reflux", "kp": -0.027401, "ki": -0.021718},
        {"pv": "top", "mv": "steam", "kp": -0.078224, "ki": 0.033005},
    ],
}
HOUR = 3600


def column(folder, *, read_back):
    folder.mkdir(exist_ok=True)
    unit = SoftUnit(folder)
    unit.model, unit.tuning = tomllib.loads(PLANT.read_text()), FULL_PI
    loops = {"top": {"start": "auto", "setpoint": 96.0}, "bottom": {"start": "auto", "setpoint": 0.5}}
    unit.site |= {"period": "5s", "tags": {}, "loops": loops}
    unit.add_tags("top", "bottom", range=[-20, 120])
    unit.add_tags("reflux", "steam", range=[0, 4])
    for loop in loops if read_back else ():
        unit.add_tags(f"{loop}_valve", range=[0, 4])
        loops[loop]["readback"] = f"{loop}_valve"
    return unit


def slow_down(unit):
    unit.plant.recorder.interval = 20.0
    for mv in ("reflux", "steam"):
        unit.do("lag", signal=mv, time_constant="1min")


@pytest.mark.parametrize(
    ("loop", "step"), [("top", -6.0), pytest.param("bottom", 5.0, marks=pytest.mark.soak)]
)
def test_reading_the_valves_back_costs_nothing(tmp_path, loop, step):
    async def iae(read_back):
        unit, setpoints = column(tmp_path / str(read_back), read_back=read_back), {"top": 96.0, "bottom": 0.5}
        setpoints[loop] += step
        async with unit.running():
            slow_down(unit)
            await unit.command(loop, setpoint=setpoints[loop])
            await sleep(HOUR)
            return [abs(unit.truth(pv, HOUR) - value).sum() / 60 for pv, value in setpoints.items()]

    read_back, blind = run_simulated(iae(True)), run_simulated(iae(False))
    print(f"IAE {read_back} with readbacks, {blind} without")
    assert read_back == pytest.approx(blind, rel=0.1)


@pytest.mark.parametrize("limited_by", [pytest.param("our limits", marks=pytest.mark.soak), "the PLC"])
@simulated
async def test_beside_a_lasting_limit_the_other_loop_settles_with_no_offset(tmp_path, limited_by):
    unit = column(tmp_path, read_back=True)
    unit.site["period"] = "15s"
    if limited_by == "our limits":
        unit.site["loops"]["top"]["limits"] = [0.0, 2.1]
    async with unit.running():
        slow_down(unit)
        if limited_by == "the PLC":
            unit.do("clamp", signal="reflux", limits=[0.0, 2.1])
        await unit.command("top", setpoint=99.0)
        await sleep(8 * HOUR)  # on its own the bottom loop has a phase margin of under 20°
        assert unit.truth("reflux", HOUR) == pytest.approx(2.1)
        assert unit.truth("bottom", HOUR) == pytest.approx(0.5, abs=1e-3)
