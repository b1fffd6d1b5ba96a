"""A real unit of the service on devices that a test plays by hand, in simulated time."""

import asyncio
import functools
import inspect
from collections import defaultdict
from contextlib import asynccontextmanager

import numpy as np
import tomlkit

from loopwright.adapters import DeviceError, LoginRefused, Quality, Readings, TagInfo
from loopwright.config import load_unit
from loopwright.runtime.control import Command
from loopwright.runtime.scan.scanner import RunOptions
from loopwright.runtime.status import loop_status
from loopwright.runtime.unit import UnitRuntime
from support.simulated_time import run_simulated

WATCHDOG = {"kind": "watchdog", "heartbeat": "beat", "ready": "ready", "permit": "permit", "active": "active"}


def simulated(test):
    """Runs an async test on the simulated clock."""

    @functools.wraps(test)
    def run(*arguments, **keywords):
        run_simulated(test(*arguments, **keywords))

    run.__signature__ = inspect.signature(test)
    del run.__wrapped__
    return run


def now():
    return asyncio.get_running_loop().time()


class FakePlc:
    """Tags by name. `state` is "up", "absent", "hung", "locked", or "deaf" to writes."""

    def __init__(self, memory):
        self.memory, self.state, self.latency = memory, "up", 0.001
        self.types, self.qualities, self.refusing = {}, {}, set()
        self.overridden, self.reopened = set(), False
        self.writes, self.refused_logins, self.connections = [], 0, 0
        self.last_written = defaultdict(lambda: -np.inf)
        self.program, self.speed = lambda: None, None

    def written(self, tag, since=0.0):
        return [value for time, name, value in self.writes if name == tag and time >= since]


class FakeDevice:
    def __init__(self, plc, tags, timeout):
        self.plc, self.timeout = plc, timeout
        self.names = [tag.node.removeprefix("s=") for tag in tags]

    async def answer(self, *, writing=False):
        if self.plc.state == "absent":
            raise DeviceError("connection refused")
        if self.plc.state == "locked":
            self.plc.refused_logins += 1
            raise LoginRefused("check the password")
        if self.plc.state == "hung" or (writing and self.plc.state == "deaf"):
            await asyncio.sleep(self.timeout)
            raise DeviceError("no answer")
        await asyncio.sleep(self.plc.latency)

    async def connect(self):
        await self.answer()
        self.plc.connections += 1
        return tuple(TagInfo(self.plc.types.get(name, "float64"), True) for name in self.names)

    async def read(self):
        asked = now()
        await self.answer()
        self.plc.program()
        quality = np.array([self.plc.qualities.get(name, Quality.GOOD) for name in self.names], np.int8)
        values = np.array([self.plc.memory[name] for name in self.names], float)
        overridden = frozenset(n for n, name in enumerate(self.names) if name in self.plc.overridden)
        values[quality == Quality.BAD] = np.nan
        return Readings(values, quality, asked, overridden=overridden, reconnected=self.plc.reopened)

    async def write(self, values):
        await self.answer(writing=True)
        refused = {}
        for n, (name, value) in enumerate(zip(self.names, values.tolist(), strict=True)):
            if np.isnan(value):
                continue
            if name in self.plc.refusing:
                refused[n] = "not writable"
                continue
            self.plc.memory[name] = round(value) if name in self.plc.types else value
            self.plc.writes.append((now(), name, value))
            self.plc.last_written[name] = now()
        return refused

    async def softplant_speed(self):
        return self.plc.speed

    async def close(self):
        pass


class FakeUnit:
    """Loop a moves va in the device `plc`, and loop b moves vb in `dcs`. Each has an error of 1."""

    def __init__(self, folder):
        self.path = folder / "site.toml"
        self.memory = defaultdict(float, a=49.0, b=49.0, va=63.0, vb=30.0)
        self.plc, self.dcs = FakePlc(self.memory), FakePlc(self.memory)
        gains = [{"pv": pv, "mv": f"v{pv}", "kp": 2.0, "ki": 0.1} for pv in "ab"]
        self.tuning = {"format": 1, "time_unit": "s", "loops": gains}
        opcua = {"protocol": "opcua", "security": "none"}
        self.site = {
            "format": 1,
            "name": "unit",
            "tuning": "tuning.toml",
            "period": "1s",
            "devices": {
                name: {**opcua, "endpoint": f"opc.tcp://127.0.0.1/{name}"} for name in ("plc", "dcs")
            },
            "tags": {},
            "loops": {pv: {"start": "auto", "setpoint": 50.0} for pv in "ab"},
            "handshake": {"kind": "none"},
        }
        self.add_tags("a", "va", range=[0, 100])
        self.add_tags("b", "vb", range=[0, 100], device="dcs")
        self.objection = lambda unit: None

    def add_tags(self, *names, device="plc", **keys):
        self.site["tags"] |= {name: {"device": device, "node": f"s={name}", **keys} for name in names}

    def use_watchdog(self, **more):
        self.add_tags("beat", "ready", "permit", "active", "echo")
        self.site["handshake"] = WATCHDOG | more

    def save(self):
        self.path.write_text(tomlkit.dumps(self.site))
        self.path.with_name("tuning.toml").write_text(tomlkit.dumps(self.tuning))

    async def open(self, **options):
        def open_device(settings, tags, timeout):
            return FakeDevice(getattr(self, settings.endpoint.rpartition("/")[2]), tags, timeout)

        async def preflight(unit):
            if objection := self.objection(unit):
                raise objection

        self.save()
        return await UnitRuntime.open(
            load_unit(self.path), RunOptions(open_device=open_device, **options), preflight
        )

    @asynccontextmanager
    async def running(self, *, killed=False, **options):
        """Starts halfway between two scans, after the first. With `killed`, it ends with no farewell."""
        self.runtime = await self.open(**options)
        try:
            async with asyncio.TaskGroup() as tasks:
                task = tasks.create_task(self.runtime.run())
                await asyncio.sleep(self.runtime.config.site.period / 2)
                yield self.runtime
                task.cancel() if killed else self.runtime.stop()
        finally:
            self.runtime.close()

    async def command(self, loop, **changes):
        return await self.runtime.commands.command(loop, Command(**changes), "tester")

    def loop(self, name):
        return loop_status(self.runtime.scanner)[name]

    def assert_auto_means_outputs_arrive(self, within=5.0):
        """By the devices' own records of writes. Loops here never skip a write on purpose."""
        loops = loop_status(self.runtime.scanner)
        for gains in self.tuning["loops"]:
            if loops[gains["pv"]]["mode"] == "auto" and not gains.get("cascade"):
                plc = getattr(self, self.site["tags"][gains["mv"]]["device"])
                assert now() - plc.last_written[gains["mv"]] < within, gains["mv"]

    @property
    def modes(self):
        return [loop["mode"] for loop in loop_status(self.runtime.scanner).values()]

    @property
    def alarms(self):
        return {(alarm.kind, alarm.subject): alarm.message for alarm in self.runtime.alarms.standing}
