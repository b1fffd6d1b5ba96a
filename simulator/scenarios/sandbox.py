"""Makes a rig's private copy of a site file, from which no real device, state or secret can be reached."""

import secrets
import socket
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import tomlkit

from loopwright.config import ModbusSerialSettings, ModbusTcpSettings, OpcUaSettings, Site
from loopwright.config.files import read_text, write_atomically
from loopwright.config.schema import load_document
from loopwright.simulator.softplant.ports import by_address

LOOPBACK = "127.0.0.1"

_SERIAL_KEYS = ModbusSerialSettings.model_fields.keys() - ModbusTcpSettings.model_fields.keys()
_CHANNEL_KEYS = {"certificate", "private_key", "server_certificate", "trust_dir"}
_LOGIN_KEYS = {"password_env", "password_file", "user_certificate", "user_private_key"}
_DROPPED_KEYS = _SERIAL_KEYS | _CHANNEL_KEYS | _LOGIN_KEYS


def free_ports(count: int) -> list[int]:
    with ExitStack() as held:
        sockets = [held.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


def copy_site(path: Path, site: Site, folder: Path) -> Path:
    """Every device moves to a free loopback port. A serial line keeps its framing, over TCP."""
    raw = load_document(path)
    groups = by_address(site)
    pairs = [address for address, devices in groups.items() if any(map(_is_redundant, devices.values()))]
    api_port, *ports = free_ports(1 + len(groups) + len(pairs))
    spares = {address: ports.pop() for address in pairs}
    for section in ("standby", "opcua_server"):
        raw.pop(section, None)
    raw |= {"name": site.name, "state_dir": "state", "tuning": "tuning.toml"}
    raw["api"] = {"listen": f"{LOOPBACK}:{api_port}"}
    if site.tuning.is_file():
        write_atomically(folder / "tuning.toml", read_text(site.tuning))
    if site.plant:
        raw["plant"] = str(site.plant)
    for port, (address, devices) in zip(ports, groups.items(), strict=True):
        for name, settings in devices.items():
            table = {key: value for key, value in raw["devices"][name].items() if key not in _DROPPED_KEYS}
            if isinstance(settings, OpcUaSettings):
                place = _opcua(settings, port, spares.get(address), folder)
            else:
                suffix = "-over-tcp" if isinstance(settings, ModbusSerialSettings) else ""
                place = {"protocol": settings.protocol + suffix, "host": LOOPBACK, "port": port}
            raw["devices"][name] = table | place
    write_atomically(folder / "site.toml", tomlkit.dumps(raw))
    return folder / "site.toml"


def move_api(copy: Path) -> None:
    raw = load_document(copy)
    raw["api"]["listen"] = f"{LOOPBACK}:{free_ports(1)[0]}"
    write_atomically(copy, tomlkit.dumps(raw))


def _is_redundant(settings: object) -> bool:
    return isinstance(settings, OpcUaSettings) and bool(settings.redundant_endpoints)


def _opcua(settings: OpcUaSettings, port: int, spare: int | None, folder: Path) -> dict[str, Any]:
    from loopwright.simulator.softplant.opcua.security import Identity

    table: dict[str, Any] = {"endpoint": f"opc.tcp://{LOOPBACK}:{port}"}
    if settings.redundant_endpoints:
        table["redundant_endpoints"] = [f"opc.tcp://{LOOPBACK}:{spare}"]
    if settings.user_certificate:
        user = Identity.kept_in(folder / "user", "urn:loopwright:rig:user")
        table |= {"user_certificate": str(user.certificate), "user_private_key": str(user.private_key)}
    if settings.security != "none":
        client = Identity.kept_in(folder / "client", "urn:loopwright:rig")
        table |= {"certificate": str(client.certificate), "private_key": str(client.private_key)}
        table["server_certificate"] = str(Identity.kept_in(folder / "state" / "softplant").certificate)
    if settings.user:
        if not (folder / "password").exists():
            write_atomically(folder / "password", secrets.token_urlsafe(), private=True)
        table["password_file"] = "password"
    return table
