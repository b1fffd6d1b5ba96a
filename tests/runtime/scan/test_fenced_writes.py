"""The service's sealed frames, against the soft plant's check, which shares no code with them."""

from asyncio import sleep

import pytest

from loopwright.config import InputError, Refusal, load_unit
from loopwright.simulator.softplant.plc.watchdog import Mailbox, PlcFence
from support.fake_unit import simulated

FENCE = {"epoch": "epoch", "seal": "seal", "accepted_epoch": "accepted"}


@pytest.fixture
def fence(unit):
    """Both loops are on the one PLC, which puts in force what its fence has latched."""
    unit.use_watchdog(**FENCE)
    unit.add_tags("epoch", "seal", "accepted", "ra", "rb")
    unit.add_tags("b", "vb", range=[0, 100])
    unit.add_tags("va", range=[0, 100], raw=[27648, 0])
    unit.plc.types["va"] = "int16"
    for loop in "ab":
        unit.site["loops"][loop]["readback"] = f"r{loop}"
    memory, fence = unit.memory, PlcFence(accepted_epoch=4)
    memory.update(permit=1, va=0, vb=0, ra=63.0, rb=30.0)

    def program():
        outputs = memory["va"], memory["vb"]
        fence.scan(Mailbox(memory["epoch"], memory["beat"], bool(memory["ready"]), outputs, memory["seal"]))
        memory.update(accepted=fence.accepted_epoch, active=fence.ready)
        if fence.ready:
            memory.update(ra=100 - fence.outputs[0] / 276.48, rb=fence.outputs[1])

    unit.plc.program = program
    return fence


@simulated
async def test_a_lone_instance_takes_the_next_epoch_and_starts_from_the_readback(unit, fence):
    async with unit.running():
        assert (unit.modes, unit.plc.written("epoch"), unit.plc.written("vb")) == (["waiting"] * 2, [5], [30])
        await sleep(5)
        assert (unit.modes, fence.accepted_epoch) == (["auto", "auto"], 5)
        assert (unit.memory["ra"], unit.memory["rb"]) == pytest.approx((63.3, 30.3), abs=0.004)
    unit.plc.program()
    assert not fence.ready


@simulated
async def test_every_frame_is_whole_so_a_stale_value_is_never_taken(unit, fence):
    async with unit.running():
        await sleep(3)
        await unit.command("a", mode="manual")
        await sleep(10)
        held = unit.memory["ra"]
        unit.memory["va"] = 1000  # a stale writer's, between two of our frames
        await unit.command("b", mode="manual", output=10.0)
        unit.plc.program()
        assert (unit.memory["ra"], unit.memory["rb"]) == (held, 10.0)


@simulated
async def test_an_output_that_did_not_arrive_is_in_no_later_frame(unit, fence):
    async with unit.running():
        await sleep(3)
        await unit.command("b", mode="manual")
        unit.plc.state = "hung"
        with pytest.raises(Refusal, match="not confirmed"):
            await unit.command("b", output=10.0)
        unit.plc.state = "up"
        await sleep(10)
        assert unit.modes[1] == "manual"
        assert min(unit.plc.written("vb")) >= 30


@simulated
async def test_a_later_epoch_stops_all_writes(unit, fence):
    async with unit.running():
        await sleep(3)
        fence.accepted_epoch, written = 6, len(unit.plc.writes)
        await sleep(5)
        assert len(unit.plc.writes) == written
        assert "a later epoch" in unit.loop("a")["why"]


@simulated
async def test_a_plc_that_seals_otherwise_is_named_as_the_cause(unit, fence):
    unit.plc.program = lambda: unit.memory.update(active=1)
    async with unit.running():
        await sleep(3)
        assert "with the tags in another order" in unit.loop("a")["why"]


def test_an_epoch_needs_readbacks_and_unscaled_tags(unit, fence):
    del unit.site["loops"]["b"]["readback"]
    unit.add_tags("seal", range=[0, 1], raw=[0, 2])
    unit.save()
    with pytest.raises(InputError, match=r"(?s)tags\.seal\.raw.*loops\.b\.readback"):
        load_unit(unit.path)


@pytest.mark.parametrize("lease", ["1s", "1.5s", "2s"])  # etcd grants two seconds for each
@pytest.mark.parametrize(("timeout", "warned"), [(None, True), ("11s", True), ("12s", False)])
def test_a_standby_wants_twice_the_takeover_for_a_watchdog_time(unit, fence, lease, timeout, warned):
    unit.site["standby"] = {"etcd": [f"127.0.0.1:{port}" for port in (2379, 2380, 2381)], "lease": lease}
    unit.site["handshake"] |= {"timeout": timeout} if timeout else {}
    unit.save()
    assert any("takeover" in warning for warning in load_unit(unit.path).warnings) == warned
