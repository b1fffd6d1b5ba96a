"""Checks the blocks in deploy/, and runs them beside the soft plant's model of a PLC."""

import math
import random
import re
import struct
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

from loopwright.config.scenario import Event
from loopwright.runtime.scan.fenced_writes import EpochFrame, seal
from loopwright.simulator.softplant.plc.watchdog import PlcWatchdog, seal_of
from support.structured_text import Block, as_real, call_function, compile_source

SOURCE = (Path(__file__).parents[3] / "deploy" / "LoopwrightWatchdog.st").read_text()
EXAMPLE = """
FUNCTION_BLOCK {name}
VAR RETAIN
    RefluxValve : REAL;
END_VAR
VAR
    Fence : LoopwrightFence;
    Reflux : LoopwrightOutput;
    Guard : LoopwrightWatchdog;
    Posted : LoopwrightValues;
    RefluxTag, RefluxOffered, RefluxLocal : REAL;
    EpochTag, SealTag, BeatTag, EchoTag, AcceptedEpochTag : DINT;
    ControllingTag, ReadyTag, PermitTag, ActiveTag : BOOL;
END_VAR
{calls}
END_FUNCTION_BLOCK
"""


@pytest.fixture(scope="module")
def blocks():
    """The file, with the two examples in its first comment as the blocks Plain and Fenced."""
    plain, fenced = re.findall(r"(?:^ {7}.*\n)+", SOURCE.partition("*)")[0], re.MULTILINE)
    examples = EXAMPLE.format(name="Plain", calls=plain) + EXAMPLE.format(name="Fenced", calls=fenced)
    return compile_source(SOURCE + examples)


def released_seal(values):
    """The seal as the first release defines it, from the bytes that struct gives."""
    octets = struct.pack(f">{len(values)}f", *values)
    return sum((byte + 1) * 257**power for power, byte in enumerate(reversed(octets))) % 8355967


def post(fence, values, seal, count=None):
    """Runs LoopwrightFence on a ready frame: the epoch, the heartbeat, 1 and the outputs."""
    epoch, heartbeat, _, *outputs = values
    posted = dict.fromkeys(range(1, 65), 0.0) | dict(enumerate(map(float, outputs), 1))
    header = {"Epoch": int(epoch), "PostedHeartbeat": int(heartbeat), "PostedReady": True}
    return fence(0, **header, Seal=seal, Posted=posted, Count=len(outputs) if count is None else count)


def test_the_watchdog_block_and_the_model_agree_in_every_cycle(blocks):
    chance, seen = random.Random(7), Counter()
    for _ in range(40):
        # A TON starts in the cycle after the beat, so the block sheds one cycle later than its setting.
        block, model = Block(blocks, "LoopwrightWatchdog"), PlcWatchdog(timeout=5 + 1, permit=True)
        heartbeat, beating, ready, aligned = chance.randrange(4), True, True, True
        for now in range(250):
            beating, ready, aligned = (
                chance.random() < (0.92 if flag else 0.25) for flag in (beating, ready, aligned)
            )
            heartbeat = (heartbeat + (beating and chance.random() < 0.7)) % 4
            model.permit ^= chance.random() < (0.01 if model.permit else 0.2)
            before = model.active, model.permit
            memory = block(
                now, Heartbeat=heartbeat, Ready=ready, Aligned=aligned, Timeout=5, Permit=model.permit
            )
            model.scan(now, heartbeat, ready, aligned)
            assert (memory["Active"], memory["Permit"], memory["Echo"]) == (
                model.active,
                model.permit,
                heartbeat,
            )
            seen[before, (model.active, model.permit)] += 1
    waiting, active, shed = (False, True), (True, True), (False, False)
    assert min(seen[waiting, active], seen[active, waiting], seen[active, shed], seen[waiting, shed]) > 10


def test_the_output_block_follows_local_control_until_it_is_active(blocks):
    block = Block(blocks, "LoopwrightOutput")

    def cycle(**inputs):
        memory = block(0, **inputs)
        return memory["InForce"], memory["Offered"], memory["Aligned"]

    assert cycle(High=100.0, LocalValue=63.0, InForce=63.0, Offered=0.0) == (63, 63, False)
    assert cycle(Offered=64.0) == (63, 63, True)
    assert cycle(Active=True, Offered=120.0) == (100, 100, False)
    assert cycle(Offered=math.nan) == (100, 100, False)
    assert cycle(HasReadback=True, Offered=-5.0) == (0, -5, False)


def test_the_plain_example_takes_an_aligned_service_and_sheds_a_silent_one(blocks):
    program = Block(blocks, "Plain")

    def cycle(now, **tags):
        memory = program(now, **tags)
        return memory["RefluxValve"], memory["ActiveTag"], memory["PermitTag"]

    assert cycle(0, RefluxLocal=2.0, PermitTag=True) == (2, False, True)
    assert cycle(1, BeatTag=1, ReadyTag=True, RefluxTag=3.0) == (2, False, True)
    assert cycle(2, BeatTag=2, RefluxTag=2.0) == (2, True, True)
    assert cycle(3, BeatTag=3, RefluxTag=3.0) == cycle(4) == cycle(13) == (3, True, True)
    assert cycle(14) == (3, False, False)
    assert cycle(15) == (2, False, False)


def assert_bits_are_recovered(blocks, patterns):
    for pattern in patterns:
        (value,) = struct.unpack(">f", pattern.to_bytes(4))
        right = 0x7FC00000 if math.isnan(value) else 0 if value == 0 else pattern
        assert call_function(blocks, "LoopwrightBits", value) == right, f"{pattern:08X}"


def test_the_bits_of_a_real_are_found_at_both_ends_of_every_exponent(blocks):
    ends = [exponent << 23 | fraction for exponent in range(256) for fraction in (0, 0x7FFFFF)]
    subnormals = [1 << place for place in range(23)]
    negative = [0x80000000 | pattern for pattern in (0, 1, 0x7FFFFF, 0x800000, 0x7F7FFFFF, 0x7F800000)]
    assert_bits_are_recovered(blocks, ends + subnormals + negative)


@pytest.mark.parametrize("count", [500, pytest.param(50_000, marks=pytest.mark.soak)])
def test_the_bits_of_random_reals_are_found(blocks, count):
    chance = random.Random(5)
    assert_bits_are_recovered(blocks, (chance.getrandbits(32) for _ in range(count)))


def test_the_seal_is_the_released_one_and_never_overflows(blocks):
    chance, total = random.Random(3), 0
    counts = [0, 1, -1, 27648, -32768, 65535, 2**24 + 1, 2**31 - 1, -(2**31), 2**32 - 1]
    values = [*map(float, counts), math.inf, 1e-45, -3.4e38, *(chance.uniform(-1e4, 1e4) for _ in range(100))]
    for count, value in enumerate(values, 1):
        total, so_far = call_function(blocks, "LoopwrightSeal", total, value), values[:count]
        assert total == released_seal(so_far) == seal_of(so_far) == seal(np.array(so_far))
    assert call_function(blocks, "LoopwrightSeal", 0, 1.0) == 262854
    greatest = (8355966 * 257**4 + 256 * 257**3 + 129 * 257**2 + 258) % 8355967
    assert call_function(blocks, "LoopwrightSeal", 8355966, -math.inf) == greatest


def test_minus_zero_is_sealed_as_zero_by_the_block_and_by_the_soft_plant(blocks):
    assert call_function(blocks, "LoopwrightSeal", 0, -0.0) == seal_of([-0.0]) == released_seal([0.0])
    assert seal_of([-1e-60]) == released_seal([0.0])


@pytest.mark.parametrize("output", [-0.0, -1e-60, -1e-40, 1e-45, -1e-19, 0.0, -63.0])
def test_the_service_writes_no_output_that_two_plcs_would_seal_differently(blocks, output):
    values = np.array([5.0, 2.0, 1.0, output, np.nan])
    tags = EpochFrame(np.arange(3), np.array([3]), seal_tag=4).complete(values, np.full(5, np.nan))
    written, its_seal = values[tags].tolist(), seal(values[tags])
    assert written[3] == pytest.approx(output, abs=1e-20)
    without_subnormals = [0.0 if abs(value) < 2**-126 else value for value in written]
    assert its_seal == released_seal(written) == released_seal(without_subnormals)
    assert post(Block(blocks, "LoopwrightFence"), written, its_seal)["AcceptedEpoch"] == 5


def test_a_full_frame_is_latched_and_one_that_cannot_fit_is_not(blocks):
    fence, values = Block(blocks, "LoopwrightFence"), [2**31 - 1, 32767, 1, *range(-32, 32)]
    for count in (-1, 65):
        for sealed in (values, values[:3]):
            assert post(fence, values, released_seal(sealed), count)["AcceptedEpoch"] == 0
    memory = post(fence, values, released_seal(values))
    assert [
        memory["AcceptedEpoch"],
        memory["Heartbeat"],
        memory["Ready"],
        *memory["Outputs"].values(),
    ] == values


@pytest.mark.parametrize("garbage", [math.nan, math.inf, -math.inf, 3.4e38, 1e-45])
def test_garbage_in_the_mailbox_neither_stops_the_plc_nor_is_latched(blocks, garbage):
    fence, right = Block(blocks, "LoopwrightFence"), released_seal([5, 2, 1, 0.0])
    assert post(fence, [5, 2, 1, garbage], right)["AcceptedEpoch"] == 0


def test_an_old_epoch_is_still_refused_after_a_restart(blocks):
    fence, live, stale = Block(blocks, "LoopwrightFence"), [5, 2, 1, 63.0], [4, 3, 1, 20.0]
    assert post(fence, live, 2310992)["Outputs"][1] == 63
    fence.restart()
    memory = post(fence, stale, released_seal(stale))
    assert (memory["AcceptedEpoch"], memory["Ready"], memory["Outputs"][1]) == (5, False, 0)


def test_the_fenced_example_and_the_soft_plant_agree_while_writers_tear_each_others_frames(blocks, fenced):
    names = {"valve": "RefluxTag", "controlling": "ControllingTag", "epoch": "EpochTag", "seal": "SealTag"}
    names |= {"heartbeat": "BeatTag", "ready": "ReadyTag"}
    chance, seen = random.Random(11), Counter()
    plant, program = fenced(nominal=2.0, high=4.0), Block(blocks, "Fenced")
    program(0, RefluxValve=2.0, RefluxLocal=2.0, PermitTag=True)
    for _ in range(400):
        in_force, accepted = plant.read("applied"), int(plant.read("accepted_epoch"))
        frame = {
            "epoch": accepted + chance.choice([-1, 0, 0, 0, 1]),
            "heartbeat": chance.randrange(3),
            "ready": chance.random() < 0.85,
            "valve": as_real(in_force + chance.choice([0.0, 0.05, -0.05, 0.5, -0.5])),
            "controlling": chance.random() < 0.5,
        }
        frame["seal"] = seal_of(list(frame.values())[: 5 if frame["ready"] else 3])
        tags = chance.sample(list(frame), 6 if chance.random() < 0.7 else 3)
        was_active = plant.read("active")
        for request in (tags[:2], tags[2:]):
            plant.write({tag: frame[tag] for tag in request})
            for _ in range(2):  # the program's outputs follow Active a cycle later
                local = program.memory["RefluxValve"]
                memory = program(0, RefluxLocal=local, **{names[tag]: frame[tag] for tag in request})
            assert [memory[name] for name in ("RefluxValve", "ActiveTag", "EchoTag", "AcceptedEpochTag")] == [
                plant.read(tag) for tag in ("applied", "active", "echo", "accepted_epoch")
            ]
        seen[plant.read("accepted_epoch") > accepted, was_active, plant.read("active")] += 1
        if chance.random() < 0.03:
            plant.schedule(Event.parse({"do": "restart", "device": "plc", "lasting": "1s"}))
            plant.advance(plant.time + 1)
            program.restart()
            program(0, PermitTag=True, RefluxLocal=plant.read("applied"), RefluxTag=plant.read("valve"))
            program(0, ControllingTag=bool(plant.read("controlling")))
            seen["restart"] += 1
    assert len(seen) == 9 and min(seen.values()) > 5
