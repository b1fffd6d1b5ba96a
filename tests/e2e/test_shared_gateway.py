"""Two site files in one `run`, behind a libmodbus gateway that takes one connection."""

import tomlkit
from pymodbus.client import ModbusTcpClient

from support.peers import free_port, libmodbus_tcp
from support.service import running_service
from support.waiting import wait_until


def write_site(folder, number, port, api_port):
    tag = {"device": "plc", "table": "holding", "type": "int16", "range": [0, 100]}
    pv, mv = f"pv{number}", f"mv{number}"
    tuning = {"format": 1, "time_unit": "s", "loops": [{"pv": pv, "mv": mv, "kp": 1.0, "ti": 0.1}]}
    site = {
        "format": 1,
        "tuning": f"tuning{number}.toml",
        "period": "50ms",
        "api": {"listen": f"127.0.0.1:{api_port}"},
        "devices": {"plc": {"protocol": "modbus-tcp", "host": "127.0.0.1", "port": port, "unit": number}},
        "tags": {pv: tag | {"address": 10 + number}, mv: tag | {"address": number}},
        "loops": {pv: {"start": "auto", "setpoint": 50.0, "limits": [0, 10 * number]}},
        "handshake": {"kind": "none"},
    }
    (folder / site["tuning"]).write_text(tomlkit.dumps(tuning))
    (path := folder / f"unit{number}.toml").write_text(tomlkit.dumps(site))
    return path


def test_the_units_of_two_site_files_share_one_socket(tmp_path):
    exempt, api_port = free_port(), free_port()
    with (
        libmodbus_tcp(one_connection=True, exempt_port=exempt) as port,
        ModbusTcpClient("127.0.0.1", port=exempt) as device,
    ):
        device.write_registers(0, [0] * 13)
        with running_service(*(write_site(tmp_path, number, port, api_port) for number in (1, 2))):
            wait_until(lambda: device.read_holding_registers(1, count=2).registers == [10, 20])
    assert '"kind": "device"' not in (tmp_path / "service.log").read_text()
