"""Units of many loops on the outside servers. Every pv and mv starts at 50."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import tomlkit
from asyncua.sync import Client
from pymodbus.client import ModbusTcpClient

from support.peers import PEER_NAMESPACE, free_port, libmodbus_tcp, node_opcua


@contextmanager
def modbus_site(loops: int, period: str, setpoint: float = 50.5) -> Iterator[Path]:
    """float32 values in the holding table: the pvs, then the mvs."""
    with libmodbus_tcp() as port:
        with ModbusTcpClient("127.0.0.1", port=port) as client:
            for address in range(0, 4 * loops, 100):
                client.write_registers(address, list(struct.unpack(">2H", struct.pack(">f", 50.0))) * 50)
        places = [{"table": "holding", "address": 2 * n, "type": "float32"} for n in range(2 * loops)]
        with _site(
            {"protocol": "modbus-tcp", "host": "127.0.0.1", "port": port}, places, period, setpoint
        ) as path:
            yield path


@contextmanager
def opcua_site(loops: int, period: str, setpoint: float = 50.5) -> Iterator[Path]:
    with node_opcua(bulk=2 * loops) as peer:
        with Client(peer.endpoint) as client:
            namespace = client.get_namespace_index(PEER_NAMESPACE)
            nodes = [client.get_node(f"ns={namespace};s=v{n}") for n in range(2 * loops)]
            client.write_values(nodes, [50.0] * len(nodes))
        places = [{"node": peer.node(f"v{n}")} for n in range(2 * loops)]
        with _site(
            {"protocol": "opcua", "endpoint": peer.endpoint, "security": "none"}, places, period, setpoint
        ) as path:
            yield path


@contextmanager
def _site(
    device: dict[str, Any], places: list[dict[str, Any]], period: str, setpoint: float
) -> Iterator[Path]:
    loops = range(len(places) // 2)
    names = [f"{letter}{n}" for letter in "yu" for n in loops]
    gains = [{"pv": f"y{n}", "mv": f"u{n}", "kp": 1.0, "ki": 0.01, "kd": 0.1} for n in loops]
    site = {
        "format": 1,
        "tuning": "tuning.toml",
        "period": period,
        "api": {"listen": f"127.0.0.1:{free_port()}"},
        "devices": {"device": device},
        "tags": {
            name: {"device": "device", "range": [0, 100], **place}
            for name, place in zip(names, places, strict=True)
        },
        "loops": {f"y{n}": {"start": "auto", "setpoint": setpoint} for n in loops},
        "handshake": {"kind": "none"},
    }
    with TemporaryDirectory() as folder:
        Path(folder, "tuning.toml").write_text(tomlkit.dumps({"format": 1, "time_unit": "s", "loops": gains}))
        (path := Path(folder, "site.toml")).write_text(tomlkit.dumps(site))
        yield path
