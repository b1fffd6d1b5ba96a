"""Instances of the fake unit, which share its devices' memory and a fake etcd."""

import asyncio
import copy

import pytest

from loopwright.config import Tuning, load_unit
from loopwright.runtime.scan.scanner import RunOptions
from loopwright.runtime.standby import lease
from loopwright.runtime.standby.fleet import Fleet
from support.fake_etcd import FakeCluster
from support.fake_unit import FakeDevice, FakeUnit


class Instance(FakeUnit):
    """Its own files and its own way to the devices, so that its writes can be told from the others'."""

    def __init__(self, folder, model, port):
        folder.mkdir(exist_ok=True)
        super().__init__(folder)
        self.memory = self.plc.memory = self.dcs.memory = model.memory
        self.plc.program, self.name, self.endpoint = model.plc.program, folder.name, f"127.0.0.1:{port}"
        self.tuning, self.site = copy.deepcopy((model.tuning, model.site))
        self.site |= {"standby": {"etcd": [self.endpoint]}, "api": {"listen": f"127.0.0.1:{port + 1}"}}
        self.verified = []

    async def start(self):
        async def preflight(unit):
            self.verified.append(unit)

        def open_device(settings, tags, timeout):
            return FakeDevice(getattr(self, settings.endpoint.rpartition("/")[2]), tags, timeout)

        async def run():
            try:
                async with self.fleet.joined():
                    await self.runtime.run()
            finally:
                self.runtime.close()

        self.save()
        self.fleet = Fleet(RunOptions(open_device=open_device, instance=self.name), preflight)
        self.runtime = await self.fleet.open(load_unit(self.path))
        self.task = asyncio.create_task(run())
        await asyncio.sleep(2.5)
        return self

    async def kill(self):
        self.task.cancel()
        await asyncio.wait([self.task])
        assert self.task.cancelled(), self.task.exception()

    async def stop(self):
        await self.fleet.leave()
        self.runtime.stop()
        await self.task

    def retuned(self, kp):
        return Tuning.parse(self.tuning | {"loops": [gains | {"kp": kp} for gains in self.tuning["loops"]]})

    @property
    def election(self):
        return self.fleet.elections[self.runtime]

    @property
    def role(self):
        return self.runtime.authority.describe()["role"]


@pytest.fixture
def etcd(monkeypatch):
    cluster = FakeCluster()
    monkeypatch.setattr(lease, "Etcd", cluster.connect)
    return cluster


@pytest.fixture
def instance(unit, etcd, tmp_path):
    """Makes one by name, on the files that `unit` has by then. Start it with `await start()`.

    `await instance.pair()` starts "one", which is then the owner, and "two".
    """
    made = []

    def make(name):
        made.append(Instance(tmp_path / name, unit, 2000 + 2 * len(made)))
        return made[-1]

    async def pair():
        return await make("one").start(), await make("two").start()

    make.pair = pair
    yield make
    for each in made:
        if hasattr(each, "task") and not each.task.cancelled():
            each.task.result()  # raises whatever ended it


@pytest.fixture
def real_instance(unit, tmp_path):
    """Makes one by name and [standby] table, for a real etcd and in real time."""

    def make(name, standby):
        made = Instance(tmp_path / name, unit, 2000)
        made.site |= {"standby": standby, "period": "200ms"}
        return made

    return make
