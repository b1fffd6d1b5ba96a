"""The PLC's check of epochs, in the soft plant."""

import itertools
import math

import numpy as np
import pytest
from asyncua import ua

from loopwright.config import Unit, load_tuning
from loopwright.config.scenario import Event
from loopwright.simulator.softplant.opcua.nodes import node_types
from loopwright.simulator.softplant.plc.watchdog import seal_of
from loopwright.simulator.softplant.recorder import trace_from


def frame(epoch, heartbeat, valve, ready=1):
    values = {"epoch": epoch, "heartbeat": heartbeat, "ready": ready}
    if ready:
        values |= {"valve": valve, "controlling": 1}
    return values | {"seal": seal_of(list(values.values()))}


def shown(plant):
    return tuple(plant.read(tag) for tag in ("accepted_epoch", "active", "applied"))


def do(plant, action, **keys):
    plant.schedule(Event.parse({"do": action, **keys}))


@pytest.fixture
def owned(fenced):
    """Epoch 5 has the valve, at 70."""
    plant = fenced(record=True)
    plant.write(frame(5, 1, 63.0))
    plant.advance(1)
    plant.write(frame(5, 2, 70.0))
    assert shown(plant) == (5, 1, 70)
    return plant


def test_the_seal_of_the_worked_example():
    reals = bytes.fromhex("40A00000 40000000 3F800000 427C0000")  # 5, 2, 1 and 63, as REALs
    polynomial = sum((byte + 1) * 257**power for power, byte in enumerate(reversed(reals)))
    assert seal_of([5, 2, True, 63.0]) == polynomial % 8355967 == 2310992
    assert seal_of([0.1]) == seal_of([np.float32(0.1)]) and seal_of([1e300]) == seal_of([math.inf])


def test_no_two_values_near_each_other_have_the_same_seal():
    neighbours = (0x427C0000 + np.arange(70_000, dtype=np.uint32)).view(np.float32)  # from 63 upwards
    assert len({seal_of([value]) for value in neighbours}) == len(neighbours)


def test_an_old_epoch_moves_nothing_and_keeps_no_watchdog_alive(owned):
    for second in range(2, 10):
        owned.advance(second)
        owned.write(frame(4, second + 1, 70.5, ready=second % 2))
        assert (*shown(owned), owned.read("echo")) == (5, 1, 70, 2)
    owned.advance(11)
    assert (owned.read("active"), owned.read("permit")) == (0, 0)


def test_no_mix_of_a_stale_frame_and_a_live_one_is_taken(fenced):
    live, stale = frame(5, 3, 64.0), frame(4, 9, 20.0)
    for from_stale in itertools.product((False, True), repeat=4):
        plant = fenced()
        plant.write(frame(5, 1, 63.0))
        mixed = itertools.compress(("epoch", "heartbeat", "valve", "seal"), from_stale)
        plant.write(live | {tag: stale[tag] for tag in mixed})
        assert shown(plant) == (5, 1, 63 if any(from_stale) else 64)


def test_a_frame_counts_when_its_last_part_arrives_and_the_program_leaves_the_mailbox_alone(owned):
    for tag, value in frame(5, 3, 71.0).items():
        assert shown(owned) == (5, 1, 70)
        owned.write({tag: value})
        assert owned.read(tag) == value
    assert shown(owned) == (5, 1, 71)


def test_a_new_owner_is_active_at_once_only_if_ready_and_aligned(owned):
    owned.write(frame(6, 2, 70.0))  # the epoch is the beat
    assert shown(owned) == (6, 1, 70)
    owned.write(frame(7, 3, 20.0))
    assert shown(owned) == (7, 0, 70)
    owned.write(frame(6, 4, 70.0))
    assert shown(owned) == (7, 0, 70)
    owned.write(frame(7, 5, 70.5))
    assert shown(owned) == (7, 1, 70.5)
    owned.write({"valve": 0.0} | frame(8, 6, None, ready=0))
    assert shown(owned) == (8, 0, 70.5)


@pytest.mark.parametrize("epoch", [0, -1, math.nan])
def test_an_epoch_must_be_positive(fenced, epoch):
    plant = fenced()
    plant.write(frame(epoch, 1, 63.5))
    assert shown(plant) == (0, 0, 63)


def test_the_accepted_epoch_outlasts_a_restart_and_a_write_to_its_tag(owned):
    do(owned, "restart", device="plc", lasting="2s")
    owned.advance(5)
    owned.write({"accepted_epoch": 0} | frame(4, 7, 70.5))
    assert shown(owned) == (5, 0, 70)
    owned.write(frame(5, 3, 70.5))
    assert shown(owned) == (5, 1, 70.5)


def test_a_halted_program_accepts_nothing(owned):
    do(owned, "halt", device="plc", lasting="2s")
    owned.write(frame(6, 3, 70.5))
    assert shown(owned) == (5, 1, 70)
    owned.advance(4)
    assert shown(owned) == (6, 1, 70.5)


def test_a_local_move_leaves_the_latched_offer_unaligned(owned):
    do(owned, "forbid", device="plc")
    do(owned, "move", signal="valve", value=30)
    do(owned, "permit", device="plc")
    owned.write(frame(5, 3, 70.0))
    assert shown(owned) == (5, 0, 30)


def test_counts_are_sealed_raw_and_scaled_after(fenced):
    plant = fenced(nominal=50.0, valve={"type": "int16", "raw": [0, 27648]})
    plant.write(frame(1, 1, 13824))
    plant.write(frame(1, 2, 20736))
    assert shown(plant) == (1, 1, 75)


def test_the_seal_covers_what_the_service_writes_with_or_without_a_tuning(fenced):
    roles = fenced().roles
    unit = Unit(roles.site.tuning, roles.site, load_tuning(roles.site.tuning))
    assert roles.sealed_outputs("plc") == unit.sealed_outputs("plc") == ["valve", "controlling"]
    assert fenced(tuning=None).roles.sealed_outputs("plc") == ["valve", "controlling"]


def test_a_strict_server_has_room_for_a_seal_and_guards_the_accepted_epoch(fenced):
    roles = fenced().roles
    types = node_types(roles, strict=True)
    assert {types[tag] for tag in ("epoch", "seal", "accepted_epoch")} == {ua.VariantType.Int32}
    assert "accepted_epoch" in roles.read_only


def test_the_record_has_every_write_that_arrived_and_the_instant_of_every_change(owned):
    for time, values in ((1.2345, frame(4, 3, 20.0)), (1.2346, frame(5, 3, 71.0))):
        owned.advance(time)
        owned.write(values)
    valve = [(write.time, write.value) for write in owned.recorder.writes() if write.tag == "valve"]
    assert valve == [(0, 63), (1, 70), (1.2345, 20), (1.2346, 71)]
    trace = trace_from(owned.recorder.numbers(), owned.roles.plant, ["plc"])
    changes = np.flatnonzero(np.diff(trace.inputs["valve"])) + 1
    assert (trace.time[changes].tolist(), trace.inputs["valve"][changes].tolist()) == ([1, 1.2346], [70, 71])
