"""Scans with random faults and commands, on the simulated clock: memory must stay flat."""

import gc
import os
import random
import sys
from asyncio import sleep
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from loopwright.adapters import Quality
from loopwright.config import InputError, Refusal
from loopwright.runtime import unit as unit_module
from loopwright.runtime.logs import logging_to
from support.fake_unit import simulated
from support.simulated_time import freeze_process


async def upset(unit, chance):
    plc, loop = chance.choice([unit.plc, unit.dcs]), chance.choice("ab")
    match chance.randrange(12):
        case 0:
            plc.state = chance.choice(["absent", "hung", "deaf"])
        case 1:
            plc.qualities[chance.choice(list(unit.site["tags"]))] = chance.choice(list(Quality))
        case 2:
            plc.refusing, plc.latency = {f"v{loop}"}, chance.choice([0.001, 0.8, 3.0])
        case 3:
            unit.memory[loop] = chance.choice([np.nan, np.inf, 1e9, chance.uniform(0, 100)])
        case 4:
            freeze_process(chance.choice([2, 30]))
        case 5:
            with suppress(InputError, Refusal):
                await unit.command(loop, mode="manual", output=chance.uniform(-10, 110))
        case 6 | 7:
            await unit.command(loop, mode="auto", setpoint=chance.uniform(0, 100))
        case _:
            plc.state, plc.qualities, plc.refusing, plc.latency = "up", {}, set(), 0.001
            unit.memory[loop] = chance.uniform(40, 60)


@pytest.fixture(autouse=True)
def logs_written_and_discarded():
    with Path(os.devnull).open("w") as nowhere, logging_to(nowhere.fileno()):
        yield


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


@pytest.mark.parametrize("scans", [6000, pytest.param(1_000_000, marks=pytest.mark.soak)])
@simulated
async def test_memory_is_flat_under_random_faults(unit, monkeypatch, scans):
    monkeypatch.setattr(unit_module, "CHECKPOINT", 60.0)  # the disk's time is real
    unit.use_watchdog(echo="echo")
    unit.add_tags("feed")
    unit.memory.update(permit=1, active=1)
    unit.plc.program = lambda: unit.memory.update(echo=unit.memory["beat"])
    unit.tuning["cross"] = [{"pv": "a", "mv": "vb", "kp": 0.5, "ki": 0.01, "lag": 3.0, "delay": 20.0}]
    unit.tuning["feedforward"] = [{"disturbance": "feed", "mv": "va", "gain": 1.0, "delay": 7.0}]
    unit.site["loops"]["a"] |= {"rate": 2.0, "alarms": {"high": 55, "deviation": 20}}
    chance, marks, moves = random.Random(4), [], 0

    async with unit.running() as runtime:
        for share in (0.25, 1.0):
            while runtime.statistics.scans < share * scans:
                await upset(unit, chance)
                await sleep(chance.uniform(2, 20))  # a frozen process shows nothing until it has scanned
                unit.assert_auto_means_outputs_arrive(within=6)
                outputs = unit.plc.written("va") + unit.dcs.written("vb")
                assert all(0 <= output <= 100 for output in outputs)
                moves += len(outputs)
                unit.plc.writes, unit.dcs.writes = [], []
            gc.collect()
            marks.append((sys.getallocatedblocks(), resident_megabytes()))
    print(f"{runtime.statistics.scans} scans, {moves} outputs; (blocks, MB) at 25 and 100 %: {marks}")
    assert moves > scans / 4
    assert not [alarm for alarm in runtime.alarms.listed if alarm.kind == "history"]
    assert runtime.historian.path.stat().st_size > 10 * scans
    assert marks[1][0] - marks[0][0] < 2000  # one object kept a scan would be 4,500 at the least
