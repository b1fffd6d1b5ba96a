"""Short ways to describe and drive one device in a test."""

import asyncio
import functools
import time
from contextlib import asynccontextmanager, contextmanager

import numpy as np
import pytest

from loopwright.adapters import DeviceError, open_device
from loopwright.config import ModbusSerialSettings, ModbusTcpSettings, OpcUaSettings, Tag

PATIENT = 20.0  # a timeout that even a loaded machine does not reach
SHORT = 0.1


def in_event_loop(test):
    @functools.wraps(test)
    def run(*arguments, **fixtures):
        asyncio.run(test(*arguments, **fixtures))

    return run


def modbus(port, protocol="modbus-tcp", **keys):
    keys = {"timeout": f"{PATIENT}s", **keys}
    if protocol in ("modbus-rtu", "modbus-ascii"):
        return ModbusSerialSettings(protocol=protocol, port=port, **keys)
    return ModbusTcpSettings(protocol=protocol, host="127.0.0.1", port=port, **keys)


def opcua(endpoint, **keys):
    keys = {"timeout": f"{PATIENT}s", "security": "none", **keys}
    return OpcUaSettings(protocol="opcua", endpoint=endpoint, **keys)


def tag(address, type="uint16", table="holding", **keys):
    return Tag(device="plc", table=table, address=address, type=type, **keys)


def nodes(server, *names):
    return [Tag(device="plc", node=server.node(name)) for name in names]


def values(*numbers):
    """None, like NaN, is a value that is not written."""
    return np.array(numbers, dtype=float)


@asynccontextmanager
async def connected(settings, tags):
    device = open_device(settings, tags, PATIENT)
    try:
        device.info = await device.connect()
        yield device
    finally:
        await device.close()


@contextmanager
def timing_out(device):
    """Shortens the timeout for a call that will get no answer, so that no other call depends on the load."""
    device._timeout = SHORT
    with pytest.raises(DeviceError, match=f"no answer within {SHORT} s"):
        yield
    device._timeout = PATIENT


async def eventually(condition, timeout=PATIENT):
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, f"still false after {timeout} s"
        await asyncio.sleep(0.005)
