"""The service as a process, through the watchdog handshake, against libmodbus at its most awkward."""

import threading
import time
from contextlib import contextmanager

import numpy as np
import pytest
import tomlkit
from pymodbus.client import ModbusTcpClient

from loopwright.config import Plant, load_unit
from loopwright.simulator import Step, simulate
from support.peers import free_port, libmodbus_tcp
from support.service import running_service
from support.waiting import wait_until

GAINS, LAG, UNTIL = np.array([[1.0, 0.4], [-0.3, 1.2]]), 8.0, 30.0
NO_READING = 32767
# Holding registers, in this order. Values are in hundredths of a percent.
TAGS = ["a", "b", "permit", "active", "echo", "va", "vb", "beat", "ready"]


class Plc:
    """The process and the PLC's program, on a port of the device that has no faults."""

    def __init__(self, client):
        self.client, self.stopping = client, threading.Event()
        self.pv, self.valves = np.full(2, 50.0), np.full(2, 50.0)
        self.setpoints, self.iae, self.sheds = self.pv.copy(), np.zeros(2), 0
        self.active, self.beats, self.drop_at = False, 0, None
        client.write_registers(5, [5000, 5000])

    def run(self):
        before = beat_at = time.monotonic()
        echo = 0
        while not self.stopping.wait(0.01):
            *commands, beat, ready = self.client.read_holding_registers(5, count=4).registers
            dt, before = time.monotonic() - before, time.monotonic()
            self.pv += (50 + GAINS @ (self.valves - 50) - self.pv) * -np.expm1(-dt / LAG)
            self.iae += np.abs(self.setpoints - self.pv) * dt
            if beat != echo:
                echo, beat_at, self.beats = beat, before, self.beats + 1
            alive = bool(ready) and before - beat_at < 3.0
            self.sheds += self.active and not alive
            self.active = alive
            if alive:
                self.valves = np.array(commands) / 100
            a, b = (round(100 * pv) for pv in self.pv)
            self.client.write_registers(
                0, [NO_READING if self.beats == self.drop_at else a, b, 1, alive, echo]
            )


@contextmanager
def running_plc(port):
    with ModbusTcpClient("127.0.0.1", port=port) as client:
        plc = Plc(client)
        (thread := threading.Thread(target=plc.run)).start()
        try:
            yield plc
        finally:
            plc.stopping.set()
            thread.join()


def write_unit(folder, port):
    tags = {
        name: {"device": "plc", "table": "holding", "address": n, "type": "int16"}
        for n, name in enumerate(TAGS)
    }
    for name in ("a", "b", "va", "vb"):
        tags[name] |= {"raw": [0, 10000], "range": [0, 100]}
    roles = {"heartbeat": "beat", **{role: role for role in ("ready", "permit", "active", "echo")}}
    site = {
        "format": 1,
        "name": "unit",
        "tuning": "tuning.toml",
        "period": "100ms",
        "api": {"listen": f"127.0.0.1:{free_port()}"},
        "devices": {"plc": {"protocol": "modbus-tcp", "host": "127.0.0.1", "port": port, "timeout": "300ms"}},
        "tags": tags,
        "loops": {pv: {"start": "auto", "setpoint": 50.0, "safe_output": 0.0} for pv in "ab"},
        "handshake": {"kind": "watchdog", "echo_timeout": "2s", **roles},
    }
    loops = [{"pv": pv, "mv": f"v{pv}", "kp": 1.0, "ti": LAG} for pv in "ab"]
    (folder / "tuning.toml").write_text(tomlkit.dumps({"format": 1, "time_unit": "s", "loops": loops}))
    (folder / "site.toml").write_text(tomlkit.dumps(site))
    return folder / "site.toml"


def predicted_iae(unit):
    model = {
        pv: {mv: f"{gain} / ({LAG}s + 1)" for mv, gain in zip(("va", "vb"), row, strict=True)}
        for pv, row in zip("ab", GAINS, strict=True)
    }
    signals = {"inputs": ("va", "vb"), "outputs": "ab"}
    nominal = {kind: {name: {"nominal": 50.0} for name in names} for kind, names in signals.items()}
    plant = Plant.parse({"format": 1, "time_unit": "s", "model": model, **nominal})
    steps = [Step("a", 10.0), Step("b", 8.0)]
    return list(simulate(plant, unit.tuning, steps, UNTIL, period=unit.site.period).iae.values())


def test_the_iae_is_what_simulate_predicts(tmp_path):
    exempt = free_port()
    faults = {"idle_ms": 50, "busy_every": 23, "drop_every": 151, "exempt_port": exempt}
    with libmodbus_tcp(**faults) as port, running_plc(exempt) as plc:
        site = write_unit(tmp_path, port)
        with running_service(site) as (_, client):
            wait_until(lambda: {loop["mode"] for loop in client.loops().values()} == {"auto"})
            for n, (loop, setpoint) in enumerate({"a": 60.0, "b": 58.0}.items()):
                client.command(loop, setpoint=setpoint)
                plc.setpoints[n] = setpoint
            started, plc.drop_at = time.monotonic(), plc.beats + 5
            wait_until(lambda: time.monotonic() - started > UNTIL, 2 * UNTIL)
            iae, sheds = plc.iae.copy(), plc.sheds
    log, predicted = site.with_name("service.log").read_text(), predicted_iae(load_unit(site))
    print(f"IAE {iae}, predicted {predicted}")
    assert "busy" in log and "it reads 327.67" in log
    assert (sheds, iae) == (0, pytest.approx(predicted, rel=0.05))
