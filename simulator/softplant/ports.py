"""Builds the servers that a site file calls for. Devices at one address share a server."""

import errno
import os
from collections import defaultdict
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Protocol
from urllib.parse import urlsplit

from loopwright.config import (
    DeviceSettings,
    InputError,
    ModbusSerialSettings,
    ModbusSettings,
    ModbusTcpSettings,
    OpcUaSettings,
    Refusal,
    Site,
)
from loopwright.config.errors import suggest
from loopwright.config.schema import is_loopback
from loopwright.simulator.softplant.model import SoftPlant


class Listener(Protocol):
    """One port, with the `devices` behind it. It is closed and opened again when they restart."""

    address: str
    devices: list[str]

    def is_down(self) -> bool:
        """Whether a simulated restart has closed the port."""

    async def open(self) -> None:
        """Start listening. Raises OSError if the port cannot be opened."""

    async def close(self) -> None:
        """Stop listening, and drop every client."""


def cannot_listen(listener: Listener, error: OSError) -> Refusal:
    reason = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
    advice = {
        errno.EADDRINUSE: "; stop the program that uses this port, or change it in the site file",
        errno.EADDRNOTAVAIL: "; the site file must give an address of this machine",
    }.get(error.errno or 0, "")
    return Refusal(f'cannot serve the device "{listener.devices[0]}" at {listener.address}: {reason}{advice}')


Address = tuple[str, int]  # a serial line has its path, and port 0


def address_of(settings: DeviceSettings) -> Address:
    if isinstance(settings, ModbusSerialSettings):
        return str(settings.port), 0
    if isinstance(settings, ModbusTcpSettings):
        host, port = settings.host, settings.port
    else:
        assert isinstance(settings, OpcUaSettings)
        endpoint = urlsplit(settings.endpoint)
        host, port = endpoint.hostname or "", endpoint.port or 4840
    return "127.0.0.1" if host.casefold() == "localhost" else host, port


def by_address(site: Site) -> dict[Address, dict[str, DeviceSettings]]:
    groups: dict[Address, dict[str, DeviceSettings]] = defaultdict(dict)
    for name, settings in site.devices.items():
        groups[address_of(settings)][name] = settings
    return groups


def listeners(
    plant: SoftPlant,
    catch_up: Callable[[], None],
    *,
    serial: Mapping[str, Path],
    strict: bool,
    allow_remote: bool,
) -> list[Listener]:
    """Return a server for each address. `serial` gives the soft plant's end of each line, by device name."""
    on_lines = [name for name, each in plant.site.devices.items() if isinstance(each, ModbusSerialSettings)]
    for name in serial.keys() - on_lines:
        raise InputError(f'--serial names "{name}", which is not a serial device; {suggest(name, on_lines)}')
    groups = by_address(plant.site)
    for (host, port), devices in groups.items():
        first = next(iter(devices))
        if len({each.protocol for each in devices.values()}) > 1:
            raise InputError(f"the devices {', '.join(devices)} have one address but different protocols")
        if port and not allow_remote:
            _require_loopback(host, f'the device "{first}" is at {host}')
        for name, each in devices.items():
            for other in each.servers[1:] if isinstance(each, OpcUaSettings) and not allow_remote else ():
                _require_loopback(address_of(other)[0], f'the device "{name}" is also at {other.address}')
        if not port and not devices.keys() & serial.keys():
            raise InputError(
                f'the device "{first}" is on a serial line; '
                f"name the port to serve it on with --serial {first}=PORT"
            )
    return [_listener(plant, *group, catch_up, serial, strict) for group in groups.items()]


def _require_loopback(host: str, subject: str) -> None:
    if not is_loopback(host):
        advice = "Use 127.0.0.1. If the address is this machine's and others may connect, add --allow-remote"
        raise InputError(f"{subject}, which is not loopback. {advice}")


def _listener(
    plant: SoftPlant,
    address: Address,
    devices: Mapping[str, DeviceSettings],
    catch_up: Callable[[], None],
    serial: Mapping[str, Path],
    strict: bool,
) -> Listener:
    if servers := {name: each for name, each in devices.items() if isinstance(each, OpcUaSettings)}:
        from loopwright.simulator.softplant.opcua.server import OpcUaListener

        return OpcUaListener(plant, servers, *address, catch_up, strict)

    from loopwright.simulator.softplant.modbus.registers import Registers
    from loopwright.simulator.softplant.modbus.server import ModbusResponder, SerialListener, TcpListener

    names = defaultdict(list)
    for name, settings in devices.items():
        assert isinstance(settings, ModbusSettings)
        names[settings.unit].append(name)
    units = {unit: Registers(plant, sharing, strict) for unit, sharing in names.items()}
    assert isinstance(settings, ModbusSettings)
    responder = ModbusResponder(plant, units, catch_up, settings.framing)
    if isinstance(settings, ModbusSerialSettings):
        return SerialListener(responder, next(serial[name] for name in devices if name in serial), settings)
    return TcpListener(responder, *address)
