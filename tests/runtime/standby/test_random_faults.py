"""Three instances under seeded schedules of faults and commands."""

import asyncio
import random
from asyncio import sleep
from contextlib import suppress
from itertools import pairwise

import pytest

from loopwright.config import Refusal
from support.fake_unit import simulated

MOVES = 25
PERIOD, KP, KI = 0.25, 2.0, 0.1


class Trial:
    """`setpoints`, `modes` and `gains` hold the last durable value, and those that were tried since."""

    def __init__(self, seed, instances, etcd):
        self.random, self.instances, self.etcd = random.Random(seed), instances, etcd
        self.setpoints, self.modes, self.gains, self.told = {50.0}, {"auto"}, {KP}, []

    async def move(self):
        commands = [self.set_point, self.mode, self.retune] * 2
        faults = [self.cut, self.delay, self.kill, self.stop, self.hand_over, self.drain, self.restart_etcd]
        move = self.random.choice([*commands, *faults, self.mend, self.mend, self.fill])
        owners = [each for each in self.instances if each.role == "owner"]
        assert len(owners) <= 1, self.told
        target = self.random.choice(owners * 4 + self.instances)
        self.told.append((move.__name__, target.name))
        with suppress(Refusal):
            await move(target)
        await sleep(self.random.choice([0.0, 0.01, 0.3, 2.0, 5.0]) * self.random.random())

    async def set_point(self, each):
        self.setpoints.add(value := self.random.uniform(48.5, 49.5))
        await each.command("b", setpoint=value)
        self.setpoints = {value}

    async def mode(self, each):
        self.modes.add(mode := self.random.choice(["auto", "manual"]))
        if await each.command("b", mode=mode):
            self.modes = {mode}

    async def retune(self, each):
        self.gains.add(kp := self.random.uniform(1, 3))
        await each.runtime.retune(each.retuned(kp), "tester")
        self.gains = {kp}

    async def cut(self, each):
        self.etcd.cut.add(each.endpoint)

    async def delay(self, each):
        self.etcd.delaying.add(each.endpoint)

    async def fill(self, _):
        self.etcd.full = True

    async def mend(self, _):
        self.etcd.cut, self.etcd.delaying, self.etcd.full = set(), set(), False
        await sleep(self.random.random())
        while self.etcd.late:
            with suppress(Refusal):
                self.etcd.commit(*self.etcd.late.pop())

    async def kill(self, each):
        await each.kill()
        await each.start()

    async def stop(self, each):
        await each.stop()
        await each.start()

    async def hand_over(self, each):
        await each.election.hand_over(None, "tester")

    async def drain(self, each):
        await each.election.drain(each.name, self.random.random() < 0.6, "tester")

    async def restart_etcd(self, _):
        await self.etcd.restart(5 * self.random.random())


@pytest.mark.parametrize(
    "seed", [*range(2), *(pytest.param(seed, marks=pytest.mark.soak) for seed in range(2, 100))]
)
@simulated
async def test_nothing_acknowledged_is_lost_no_output_jumps_and_one_owner_stays(unit, instance, etcd, seed):
    unit.site |= {"period": f"{PERIOD}s", "resume_within": "1h"}
    instances = await asyncio.gather(*(instance(name).start() for name in ("one", "two", "three")))
    trial = Trial(seed, instances, etcd)
    for _ in range(MOVES):
        await trial.move()
    await trial.mend(None)
    await sleep(12)
    settled = etcd.keys["loopwright/owner/unit"]
    await sleep(8)

    assert etcd.keys["loopwright/owner/unit"] == settled, trial.told
    assert sorted(each.modes[0] for each in instances) == ["auto", "standby", "standby"], trial.told
    for each in instances:
        assert each.loop("b")["setpoint"] in trial.setpoints, trial.told
        assert each.loop("b")["target_mode"] in trial.modes, trial.told
        assert each.runtime.scanner.unit.tuning.loops[0].kp in trial.gains, trial.told
    writes = sorted(
        (time, each.name, value) for each in instances for time, tag, value in each.plc.writes if tag == "va"
    )
    for (_, writer, before), (_, next_writer, after) in pairwise(writes):
        # The error is constant. A writer that another has interrupted would write a value of its own.
        assert 0 <= after - before <= (KI * PERIOD * 2 if writer == next_writer else 0), trial.told
