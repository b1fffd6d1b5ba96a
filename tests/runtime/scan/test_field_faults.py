"""Untidy sensors and valves in closed loop on the soft plant, against the same run on clean ones."""

from asyncio import sleep

import numpy as np
import pytest

from support.simulated_time import run_simulated
from support.soft_unit import SoftUnit

SECONDS = 200
COUNTS = {"raw": [0, 32000], "range": [0, 100]}


def run(folder, *events, readback=False, **tags):
    """The true pv after a set-point step from 40 to 70, with the events 20 seconds into it."""
    unit = SoftUnit(folder, lag=20.0)
    for name, keys in tags.items():
        unit.add_tags(name, **keys)
    if readback:
        unit.use_readback()

    async def scenario():
        async with unit.running():
            await sleep(20)
            for event in events:
                unit.do(event["do"], **{key: value for key, value in event.items() if key != "do"})
            await sleep(SECONDS - 20)
            assert unit.modes == ["auto"]
            return unit.truth("pv", SECONDS)

    return run_simulated(scenario())


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return run(tmp_path_factory.mktemp("clean"))


@pytest.mark.parametrize(
    ("event", "keys"),
    [
        ({"do": "spike", "value": 5}, {"max_rate": 5.0}),
        ({"do": "sentinel", "value": 32767, "lasting": "2s"}, {"invalid": [32767]}),
    ],
    ids=["spike", "sentinel"],
)
def test_a_false_sample_in_range_upsets_the_process_unless_its_key_is_set(tmp_path, clean, event, keys):
    (tmp_path / "plain").mkdir()
    assert np.abs(run(tmp_path / "plain", event | {"tag": "pv"}, pv=COUNTS) - clean).max() > 1.5
    assert run(tmp_path, event | {"tag": "pv"}, pv=COUNTS | keys) == pytest.approx(clean, abs=0.1)


def test_a_square_root_transmitter_controls_as_a_linear_one(tmp_path, clean):
    assert run(tmp_path, pv=COUNTS | {"sqrt": True}) == pytest.approx(clean, abs=1e-6)


@pytest.mark.parametrize(
    "event",
    [{"do": "write", "value": -1}, {"do": "sentinel", "value": -32768, "lasting": "1s"}],
    ids=["changes", "drops out"],
)
def test_the_process_does_not_notice_what_a_scale_tag_does(tmp_path, clean, event):
    scaled = {"range": [0, 100], "scale_tag": "sf"}
    pv = run(tmp_path, event | {"tag": "sf"}, pv=scaled, mv=scaled, sf={})
    assert pv == pytest.approx(clean, abs=0.1)


@pytest.mark.parametrize(
    "event",
    [
        {"do": "lag", "signal": "mv", "time_constant": "5s"},
        {"do": "travel", "signal": "mv", "rate": 0.4},
        {"do": "offset", "tag": "position", "value": -1.5},
        {"do": "fallback", "signal": "mv", "timeout": "3s"},
        {"do": "override", "signal": "mv", "lasting": "60s"},
    ],
    ids=lambda event: event["do"],
)
def test_an_untidy_valve_that_is_read_back_reaches_the_set_point_without_winding_up(tmp_path, event):
    pv = run(tmp_path, event, readback=True)
    assert pv[-10:] == pytest.approx(70, abs=0.3) and pv.max() < 72
