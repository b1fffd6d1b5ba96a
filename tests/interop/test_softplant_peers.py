"""mbpoll and a node-opcua client against the soft plant."""

import sys
from types import SimpleNamespace

import pytest

from loopwright.adapters.codecs import SOFTPLANT_NAMESPACE, SOFTPLANT_SPEED_NODE
from support import peers
from support.waiting import wait_until

# The lags are so short that a client sees only steady states.
PLANT = """
format = 1
time_unit = "s"
inputs = { valve = { nominal = 25.0 }, heater = { nominal = 10.0 } }
outputs = { flow = { nominal = 31.43 }, level = { nominal = 8800.75 }, heat = { nominal = 60.0 } }
model.flow.valve = "2 / (0.001s + 1)"
model.level.valve = "-4 / (0.001s + 1)"
model.heat.heater = "3 / (0.001s + 1)"
"""
SITE = """
format = 1
tuning = "tuning.toml"
period = "1s"
handshake.kind = "none"

[devices]
plc = {{ protocol = "modbus-tcp", host = "127.0.0.1", port = {modbus} }}
meter = {{ protocol = "modbus-rtu", port = "{line}", unit = 7 }}
dcs = {{ protocol = "opcua", endpoint = "opc.tcp://127.0.0.1:{opcua}", security = "none" }}

[tags]
flow = {{ device = "plc", table = "input", address = 0, type = "float32" }}
valve = {{ device = "plc", register = 40005, type = "int16", raw = [0, 27648], range = [0, 100] }}
lamp = {{ device = "plc", table = "coil", address = 9 }}
level = {{ device = "meter", register = 30011, type = "float32", order = "CDAB" }}
heat = {{ device = "dcs", node = "nsu=urn:site;s=heat" }}
heater = {{ device = "dcs", node = "nsu=urn:site;s=heater" }}
"""


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    folder = tmp_path_factory.mktemp("softplant")
    with peers.serial_line() as (ours, theirs):
        places = {"modbus": peers.free_port(), "opcua": peers.free_port(), "line": ours}
        (folder / "plant.toml").write_text(PLANT)
        (folder / "site.toml").write_text(SITE.format(**places))
        command = [sys.executable, "-m", "loopwright.cli", "softplant", folder / "plant.toml"]
        command += ["--site", folder / "site.toml", "--serial", f"meter={theirs}", "--speed", "5"]
        with peers.running(command, ready="soft plant ready"):
            yield SimpleNamespace(**places)


def test_mbpoll_moves_a_valve_and_sees_the_plant_respond_on_tcp_and_rtu(plant):
    plc = ("-p", plant.modbus, "127.0.0.1")
    meter = ("-m", "rtu", "-P", "none", "-a", 7, plant.line)

    def measurements():
        return peers.mbpoll("-t", "3:float", "-B", "-r", 0, *plc) | peers.mbpoll(
            "-t", "3:float", "-r", 10, *meter
        )

    assert measurements() == {0: 31.43, 10: 8800.75}
    assert peers.mbpoll("-t", "4", "-r", 4, *plc) == {4: 6912}
    peers.mbpoll("-t", "4", "-r", 4, *plc, 13824)
    wait_until(lambda: measurements() == {0: 81.43, 10: 8700.75})
    peers.mbpoll("-t", "0", "-r", 9, *plc, 1)
    assert peers.mbpoll("-t", "0", "-r", 9, *plc) == {9: 1}


def test_a_node_opcua_client_moves_a_heater_and_sees_the_plant_respond(plant):
    heat, heater = ({"namespace": "urn:site", "name": name} for name in ("heat", "heater"))
    steps = [{"namespace": SOFTPLANT_NAMESPACE, "name": SOFTPLANT_SPEED_NODE}]
    steps += [heat | {"write": 1, "type": "Double"}, heater | {"write": 12.5, "type": "Double"}, *[heat] * 50]
    speed, sensor, output, *_, settled = peers.node_opcua_client(plant.opcua, steps)
    assert speed == {"value": 5, "type": "Double", "status": "Good"}
    assert (sensor["written"], sensor["value"]) == ("BadNotWritable", 60)
    assert (output["written"], output["value"]) == ("Good", 12.5)
    assert settled["value"] == pytest.approx(67.5, abs=0.01)
