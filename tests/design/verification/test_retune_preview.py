import asyncio
import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

from loopwright.cli import design_subprocess
from loopwright.config import InputError, Plant, Refusal, Tuning, load_unit
from loopwright.design.verification import retune_preview
from loopwright.design.verification.preflight import preflight
from loopwright.design.verification.retune_preview import preview
from loopwright.simulator import Step, simulate
from support.fake_unit import FakeUnit, simulated


@pytest.fixture
def fake(tmp_path):
    unit = FakeUnit(tmp_path)
    unit.site["loops"]["a"] |= {"filter": "3s", "limits": [60, 70], "setpoint_limits": [40, 60]}
    return unit


def unit_of(fake, path="2 exp(-2s)/(10s + 1)"):
    fake.save()
    model = {"a": {"va": path}, "b": {"va": "1/(5s + 1)", "vb": "1/(5s + 1)"}}
    signals = {"inputs": {"va": {}, "vb": {}}, "outputs": {"a": {}, "b": {}}}
    plant = Plant.parse({"format": 1, "name": "two", "time_unit": "s", **signals, "model": model})
    return replace(load_unit(fake.path), plant=plant)


def with_gains(fake, **gains):
    first, *others = fake.tuning["loops"]
    return Tuning.parse(fake.tuning | {"loops": [*others, first | gains]})


def test_the_response_is_that_of_the_sampled_loop_with_its_filter(fake):
    fake.tuning["loops"][0]["kp"] = 0.5
    answer = preview(unit_of(fake), with_gains(fake, kp=0.8, ki=0.0))
    (step,) = answer["responses"]["steps"]
    time = np.array(answer["responses"]["time"])
    assert (step["loop"], step["size"], list(step["proposed"]["pv"])) == ("a", 2.0, ["a", "b"])

    y, filtered, u = [0.0], 0.0, [0.0, 0.0]
    for _ in range(int(time[-1])):
        filtered += (1 - np.exp(-1 / 3)) * (y[-1] - filtered)
        u.append(0.8 * (2.0 - filtered))
        y.append(np.exp(-0.1) * y[-1] + 2 * (1 - np.exp(-0.1)) * u[-3])
    scans = np.isclose(time, time.round())
    predicted = np.array(step["proposed"]["pv"]["a"])[scans]
    assert scans.sum() > 20
    assert predicted == pytest.approx(np.array(y)[time[scans].round().astype(int)], abs=1e-9)
    assert step["proposed"]["settling_time"] is None
    assert step["current"]["output"]["a"][-1] == pytest.approx(1.0, rel=0.02)
    assert step["current"]["iae"] > 2.0 / (2 * 0.1) - 2.0 * 3  # the integral of the error, less the filter's
    assert b"numpy" not in pickle.dumps(answer)
    json.dumps(answer, allow_nan=False)


@pytest.mark.parametrize(
    ("gains", "reason"),
    [
        ({"kp": 2.6}, "at the period of 1s"),
        ({"kp": 0.5, "ki": 0.2}, "pv filter"),
        ({"kp": 30.0}, "model"),
        ({"ki": -0.1}, "wrong sign"),
    ],
)
def test_it_refuses_what_the_service_would_in_the_same_words(fake, gains, reason):
    fake.tuning["loops"][0]["kp"] = 0.5
    fake.site["loops"]["a"]["filter"] = "4s"
    unit, tuning = unit_of(fake), with_gains(fake, **gains)
    with pytest.raises(Refusal, match=reason) as refusal:
        preflight(replace(unit, tuning=tuning))
    answer = preview(unit, tuning)
    assert (answer["acceptable"], answer["refusal"], answer["responses"]) == (False, str(refusal.value), None)
    assert answer["current"]["stable"]


def test_without_a_model_it_says_so_and_another_pairing_is_bad_input(fake):
    unit = replace(unit_of(fake), plant=None)
    answer = preview(unit, with_gains(fake, kp=99.0))
    assert (answer["acceptable"], answer["proposed"], answer["responses"]) == (True, None, None)
    assert "not verified" in answer["warnings"][0]
    with pytest.raises(InputError, match="pairing"):
        preview(unit, with_gains(fake, mv="vc"))


def test_a_cascade_is_stepped_at_its_outer_loop(fake):
    del fake.site["loops"]["a"]["limits"]
    fake.tuning["loops"] = [
        {"pv": "b", "mv": "va", "kp": 1.0, "ki": 0.2},
        {"pv": "a", "mv": "b", "cascade": True, "kp": 0.2, "ki": 0.02},
    ]
    (step,) = preview(unit_of(fake), with_gains(fake, kp=0.8))["responses"]["steps"]
    ends = {name: values[-1] for name, values in step["proposed"]["output"].items()}
    assert (step["loop"], ends) == ("a", pytest.approx({"a": 1.0, "b": 1.0}, rel=0.03))


def test_a_slow_plant_on_a_fast_scan_is_predicted_to_its_end(fake, monkeypatch):
    monkeypatch.setattr("loopwright.simulator.offline.forecast.MAX_SCANS", 2000)
    fake.site["period"] = "10ms"
    fake.tuning["loops"] = [{"pv": "a", "mv": "va", "kp": 0.5, "ti": 1000.0}]
    del fake.site["loops"]["b"]
    responses = preview(unit_of(fake, "2/(1000s + 1)"), with_gains(fake, kp=1.0))["responses"]
    (step,) = responses["steps"]
    # With the lag cancelled, the error is 2 exp(-t/T), for T of 1000 s and 500 s.
    assert [step[which]["iae"] for which in ("current", "proposed")] == pytest.approx([2000, 1000], rel=0.02)
    assert (len(responses["time"]), responses["period"] > 1) == (retune_preview.MOST_POINTS, True)


@simulated
async def test_one_child_runs_at_a_time(monkeypatch):
    async def child(*_):
        await asyncio.sleep(40)
        return {"at": asyncio.get_running_loop().time()}

    monkeypatch.setattr(design_subprocess, "call_in_subprocess", child)
    monkeypatch.setattr(design_subprocess, "_one_preview", asyncio.Lock())
    *done, late = await asyncio.gather(
        *(design_subprocess.preview_in_subprocess(None, None) for _ in range(3)), return_exceptions=True
    )
    assert (done, type(late)) == ([{"at": 40}, {"at": 80}], Refusal)


def test_the_iae_counts_a_tail_that_is_too_slight_to_plot(column):
    """What is plotted has only nine tenths of it."""
    unit = load_unit(column.save())
    column.tuning["loops"][0]["kp"] = 0.45
    proposed = Tuning.parse(column.tuning)
    (step,) = preview(unit, proposed)["responses"]["steps"]
    whole = simulate(unit.plant, proposed, [Step("top", step["size"])], 40_000, period=unit.site.period)
    assert step["proposed"]["iae"] == pytest.approx(whole.iae["top"], rel=0.01)
