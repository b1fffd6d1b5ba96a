"""Scale tags, invalid values, rates of change and square roots, as the running service sees them."""

import math
from asyncio import sleep

import numpy as np
import pytest

from loopwright.adapters import Quality
from loopwright.config import Refusal
from loopwright.runtime.state.store import InDoubt
from support.fake_unit import now, simulated


async def seen(unit, raws, tag="a"):
    """The value that each scan gives a tag whose register holds these in turn; None where it is bad."""
    values, image = [], unit.runtime.scanner.devices.image
    for raw in raws:
        unit.memory[tag] = raw
        await sleep(1)
        value = image.values[image.position[tag]]
        values.append(None if math.isnan(value) else value)
    return values


def fault(unit, tag="a"):
    return unit.runtime.scanner.devices.image.fault(tag)


@simulated
async def test_a_scale_tag_is_a_power_of_ten_that_may_change(unit):
    unit.add_tags("a", scale_tag="sf", range=[0, 100])
    unit.add_tags("sf")
    async with unit.running():
        for raw, exponent, value in [(4907, -2, 49.07), (491, -1, 49.1), (49, 0, 49), (5, 1, 50)]:
            unit.memory["sf"] = exponent
            assert await seen(unit, [raw]) == [value]


@pytest.mark.parametrize(
    ("exponent", "quality", "reason"),
    [
        (-32768, Quality.GOOD, '"sf" reads -32768, not a whole number from -10 to 10'),
        (65534, Quality.GOOD, 'give it type = "int16"'),
        (-1.5, Quality.GOOD, "not a whole number"),
        (-11, Quality.GOOD, "not a whole number"),
        (-4, Quality.GOOD, '"sf" does not have good quality'),  # outside its own valid range
        (-2, Quality.BAD, '"sf" does not have good quality'),
        (-2, Quality.UNCERTAIN, '"sf" does not have good quality'),
    ],
)
@pytest.mark.parametrize("readback", [None, "position"])
@simulated
async def test_a_bad_scale_makes_its_values_bad_and_stops_their_writes(
    unit, exponent, quality, reason, readback
):
    unit.add_tags("a", "va", scale_tag="sf", range=[0, 100])
    unit.add_tags("sf", valid=[-3, 0])
    unit.add_tags("position")
    unit.site["loops"]["a"] |= {"readback": readback} if readback else {}
    unit.memory.update(a=5000, va=6300, position=63, sf=-2)
    async with unit.running():
        await sleep(2)
        unit.memory["sf"], unit.plc.qualities["sf"], since = exponent, quality, now()
        await sleep(5)
        assert reason in fault(unit) and reason in unit.loop("a")["why"]
        assert unit.modes == ["waiting", "auto"] and not unit.plc.written("va", since)
        unit.memory["sf"], unit.plc.qualities = -2, {}
        await sleep(3)
        assert unit.modes == ["auto", "auto"] and set(unit.plc.written("va")) == {6300}


@simulated
async def test_writes_go_through_the_scale_and_small_steps_add_up_when_it_turns_coarse(unit):
    unit.add_tags("va", scale_tag="sf", range=[0, 100])
    unit.add_tags("sf")
    unit.plc.types["va"] = "int16"
    unit.memory.update(va=6300, sf=-2)
    async with unit.running():
        await sleep(10)
        assert unit.plc.written("va")[:3] == pytest.approx([6300, 6310, 6320])
        unit.memory.update(va=64, sf=0)
        await sleep(100)
    assert unit.memory["va"] == 74


@pytest.mark.parametrize(
    ("keys", "type", "sentinel", "beside", "value"),
    [
        ({"raw": [0, 32767], "range": [0, 100], "invalid": [-32768, 32767]}, "int16", 32767, 0, 0),
        ({"raw": [0, 1000], "range": [0, 100], "invalid": [850]}, "int16", 850, 851, 85.1),
        ({"invalid": [85.0]}, "float64", 85.0, 85.0625, 85.0625),
        ({"invalid": [-999.9]}, "float32", float(np.float32(-999.9)), -999.8, -999.8),
        ({"invalid": [99999999]}, "int32", 99999999, 10**8, 10**8),
    ],
)
@simulated
async def test_an_invalid_value_is_bad_and_its_neighbour_is_not(unit, keys, type, sentinel, beside, value):
    unit.add_tags("x", **keys)
    unit.add_tags("y", invalid=[1, 2, 3])
    unit.plc.types["x"] = type
    async with unit.running():
        assert await seen(unit, [beside, sentinel], "x") == [pytest.approx(value), None]
        assert "is listed under its invalid key" in fault(unit, "x") and not fault(unit, "y")


@pytest.mark.parametrize(
    ("samples", "bad"),
    [
        pytest.param([50, 51, 90, 52, 53], [2], id="one wild sample"),
        pytest.param([50, 90, 90, 50, 50], [1, 2], id="the same wild sample twice"),
        pytest.param([50, 80, 80, 80, 81, 20, 81], [1, 2, 5], id="a step, then a wild sample"),
        pytest.param([50, 56, 62, 68, 74, 80, 80], [1, 2], id="a ramp that is too fast"),
        pytest.param([50, 90, 10, 95, 5, 99, 50], [1, 2, 3, 4, 5], id="garbage is never taken"),
        pytest.param([50, 52, 50, 48, 46], [], id="at the limit"),
        pytest.param([50, 500, math.nan, 55, 55], [1, 2], id="the allowance grows while it is bad"),
        pytest.param([50, 500, 90, 50], [1, 2], id="a bad sample is no reference"),
    ],
)
@simulated
async def test_max_rate_rejects_wild_samples_and_accepts_real_moves(unit, samples, bad):
    unit.add_tags("a", range=[0, 100], max_rate=2.001)
    async with unit.running():
        assert await seen(unit, samples) == [None if n in bad else each for n, each in enumerate(samples)]


@simulated
async def test_a_wild_first_sample_locks_nothing_out_and_one_count_is_never_too_fast(unit):
    unit.add_tags("a", range=[0, 100], max_rate=0.001)
    unit.plc.types["a"], unit.memory["a"] = "int16", 99
    async with unit.running():
        assert await seen(unit, [20]) == [None]
        assert fault(unit) == "it jumped from 99 to 20, faster than its max_rate of 0.001/s"
        assert await seen(unit, [20, 20, 21, 20]) == [None, 20, 21, 20]


@simulated
async def test_a_slow_devices_one_wild_reading_is_not_counted_as_several(unit):
    unit.add_tags("a", range=[0, 100], max_rate=1.0)
    unit.site["devices"]["plc"]["timeout"] = "10s"
    async with unit.running():
        await seen(unit, [49, 49])

        def answer_once_then_stall():
            unit.plc.latency = 5.0

        unit.plc.program = answer_once_then_stall
        assert await seen(unit, [90] * 4) == [None] * 4


@simulated
async def test_a_square_root_transmitter_reads_flow_and_a_broken_wire_is_bad(unit):
    unit.add_tags("a", raw=[4, 20], range=[0, 100], sqrt=True)
    async with unit.running():
        flows = await seen(unit, [20, 13, 8, 5, 4, 3.98, 0])
    assert flows == [100, 75, 50, 25, 0, pytest.approx(-0.125), None]


@simulated
async def test_an_operators_output_is_not_confirmed_while_its_scale_is_bad(unit):
    unit.add_tags("va", scale_tag="sf", range=[0, 100])
    unit.add_tags("sf")
    unit.memory.update(va=6300, sf=-2)
    async with unit.running():
        await unit.command("a", mode="manual")
        await sleep(2)
        unit.memory["sf"] = -32768
        await sleep(1)
        with pytest.raises((Refusal, InDoubt)):
            await unit.command("a", output=20.0)
        unit.memory["sf"] = -2
        await sleep(5)
        assert unit.memory["va"] == 6300 and unit.loop("a")["output"] == 63
