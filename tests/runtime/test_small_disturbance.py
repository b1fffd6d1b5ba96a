"""A small disturbance has a small effect: the whole service, against its undisturbed twin."""

import os
import shutil
from asyncio import sleep
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from loopwright.adapters import Quality
from loopwright.config import Tuning
from loopwright.runtime.logs import logging_to
from support.fake_unit import FakeUnit, now
from support.random_unit import Process, RandomUnit, assert_small_effect
from support.simulated_time import freeze_process, run_simulated

FAULTS = (
    "bad tag",
    "busy reads",
    "busy writes",
    "busy",
    "unanswered write",
    "connection lost",
    "socket reopened",
    "late scan",
    "retune",
)
MVS = ["u0", "u1", "u2"]


class Watchdog:
    """The PLC's half of the handshake. Once it has shed, it stays in local control."""

    def __init__(self, memory):
        self.memory, self.beat_at = memory, 0.0
        memory.update(permit=1)

    def __call__(self):
        memory = self.memory
        if memory["echo"] != memory["beat"]:
            memory["echo"], self.beat_at = memory["beat"], now()
        alive = memory["ready"] and now() - self.beat_at < 6
        memory["permit"] = float(memory["permit"] and (alive or not memory["active"]))
        memory["active"] = float(bool(alive and memory["permit"]))


def build(folder, unit, guarded):
    fake = FakeUnit(folder)
    fake.site |= {"tags": {}, "loops": unit.loops, "history": {"record": False}}
    fake.tuning = unit.tuning
    fake.add_tags(*unit.loops, *MVS, "feed", range=[0, 100])
    fake.add_tags("position0", "position1", "position2", "trip")
    if guarded:
        fake.use_watchdog(echo="echo", echo_timeout="4s")
        fake.plc.program = Watchdog(fake.memory)
    fake.memory.update(zip(MVS, unit.start, strict=True))
    return fake


def show(process, memory):
    memory.update({f"y{n}": value for n, value in enumerate(process.pv)}, feed=process.feed)
    memory.update({f"position{n}": value for n, value in enumerate(process.position)})


def set_fault(fake, fault, victim):
    plc, tags = fake.plc, list(fake.site["tags"])
    bad = {"bad tag": [tags[victim % len(tags)]], "busy reads": tags, "busy": tags}.get(fault, [])
    plc.qualities = dict.fromkeys(bad, Quality.BAD)
    plc.refusing = set(tags) if fault in ("busy writes", "busy") else set()
    plc.state = {"unanswered write": "deaf", "connection lost": "absent"}.get(fault, "up")
    plc.reopened = fault == "socket reopened"


async def run(folder, unit, guarded, scans, fault):
    folder.mkdir()
    fake, process = build(folder, unit, guarded), Process(unit)
    show(process, fake.memory)
    async with fake.running() as runtime:
        while process.time < scans:
            for loop, value in process.step(np.array([fake.memory[mv] for mv in MVS])):
                await fake.command(loop, setpoint=value)
            show(process, fake.memory)
            fake.assert_auto_means_outputs_arrive()
            kind = fault.kind if process.time in fault.scans else None
            set_fault(fake, kind, fault.victim)
            if kind == "retune":
                await runtime.retune(Tuning.parse(unit.retuned()), "tester")
            if kind == "late scan" and process.time == fault.scans[0]:
                freeze_process(1.2)
            await sleep(process.time + 0.5 - now())
        assert set(fake.modes) == {"auto"}, fault
    shutil.rmtree(folder)
    return process


def runner(folder, number):
    """Each unit meets every kind of fault, so that its twin is run only once. Every other has a watchdog."""
    unit = RandomUnit(number)
    return unit, cache(lambda scans, fault: run_simulated(run(folder, unit, number % 2, scans, fault)))


@pytest.mark.parametrize("seeds", [range(27), pytest.param(range(2000), marks=pytest.mark.soak)], ids=len)
def test_the_run_returns_to_its_twin(tmp_path, seeds):
    worst = 0.0
    with Path(os.devnull).open("w") as nowhere, logging_to(nowhere.fileno()):
        for seed in seeds:
            number, kind = divmod(seed, len(FAULTS))
            if kind == 0:
                unit, run_unit = runner(tmp_path / "unit", number)
            worst = max(worst, assert_small_effect(run_unit, unit.fault(FAULTS[kind], seed), seed))
    print(f"{len(seeds)} seeds: the IAE differs from the twin's by at most {worst:.2%}")
