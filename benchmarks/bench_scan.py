"""A whole scan of 1,000 loops against the bare libraries reading and writing the same tags."""

import asyncio
import gc
import struct
from collections.abc import Awaitable, Callable
from pathlib import Path

from asyncua import Client, ua
from figures import report, side_by_side
from pymodbus.client import AsyncModbusTcpClient, ModbusTcpClient
from sites import modbus_site, opcua_site

from loopwright.config import Unit, load_unit
from loopwright.runtime.alarms import AlarmBoard
from loopwright.runtime.control import Mode
from loopwright.runtime.scan.scanner import RunOptions, Scanner
from loopwright.runtime.scan.timing import ScanStatistics
from loopwright.runtime.state.write_authority import WriteAuthority
from support.peers import PEER_NAMESPACE

LOOPS = 1000
Contenders = dict[str, Callable[[], Awaitable[object]]]


async def bare_modbus(unit: Unit) -> Contenders:
    """The largest blocks that the protocol allows, with no decoding, on both of the library's clients."""
    port = vars(unit.site.devices["device"])["port"]
    reads = [(address, min(125, 4 * LOOPS - address)) for address in range(0, 4 * LOOPS, 125)]
    fifty = list(struct.unpack(">2H", struct.pack(">f", 50.0)))
    writes = [
        (address, fifty * min(61, 2 * LOOPS - address // 2)) for address in range(2 * LOOPS, 4 * LOOPS, 122)
    ]
    blocking, awaiting = ModbusTcpClient("127.0.0.1", port=port), AsyncModbusTcpClient("127.0.0.1", port=port)
    await awaiting.connect()

    async def with_blocking_client() -> None:
        for address, count in reads:
            blocking.read_holding_registers(address, count=count)
        for address, registers in writes:
            blocking.write_registers(address, registers)

    async def with_async_client() -> None:
        for address, count in reads:
            await awaiting.read_holding_registers(address, count=count)
        for address, registers in writes:
            await awaiting.write_registers(address, registers)

    return {"pymodbus's blocking client": with_blocking_client, "pymodbus's async client": with_async_client}


async def bare_opcua(unit: Unit) -> Contenders:
    """One read request built beforehand, and one write request."""
    client = Client(vars(unit.site.devices["device"])["endpoint"])
    await client.connect()
    namespace = await client.get_namespace_index(PEER_NAMESPACE)
    nodes = [ua.NodeId(f"v{n}", namespace) for n in range(2 * LOOPS)]
    read = ua.ReadParameters(NodesToRead=[ua.ReadValueId(node, ua.AttributeIds.Value) for node in nodes])
    read.TimestampsToReturn = ua.TimestampsToReturn.Neither

    async def scan() -> None:
        await client.uaclient.read(read)
        values = [
            ua.DataValue(ua.Variant(50.0, ua.VariantType.Double), StatusCode=None) for _ in range(LOOPS)
        ]
        await client.uaclient.write_attributes(nodes[LOOPS:], values)

    return {"asyncua": scan}


async def start(unit: Unit) -> tuple[Scanner, list[asyncio.Task[None]]]:
    scanner = Scanner(
        unit,
        RunOptions(),
        AlarmBoard("bench"),
        ScanStatistics(),
        WriteAuthority(),
        lambda *_: None,
        lambda _: None,
    )
    connections = [
        asyncio.create_task(connection.maintain()) for connection in scanner.devices.connections.values()
    ]
    await scanner.devices.wait_for_connections(10.0)
    return scanner, connections


def compare(protocol: str, site: Path, bare: Callable[[Unit], Awaitable[Contenders]], rounds: int) -> None:
    unit = load_unit(site)
    with asyncio.Runner() as runner:
        run = runner.get_loop().run_until_complete
        scanner, _links = run(start(unit))
        contenders = {**run(bare(unit)), "ours": lambda: scanner.scan(unit.site.period)}
        gc.collect()
        gc.freeze()
        times = side_by_side(
            {name: lambda work=work: run(work()) for name, work in contenders.items()}, rounds
        )
    assert scanner.controller.modes.are(Mode.AUTO).all() and scanner.devices.kept_period
    ours, best = times.pop("ours"), min(times, key=times.__getitem__)
    figure = f"{ours * 1e3:.1f} ms, {ours / times[best]:.2f} times {best}"
    report(f"whole scan, 1,000 loops, {protocol}", figure, "at most 1.25", ours <= 1.25 * times[best])


def main() -> None:
    # With no error our outputs stay at 50, which is what the bare clients write between our scans.
    with modbus_site(LOOPS, "10s", setpoint=50.0) as site:
        compare("Modbus TCP (libmodbus)", site, bare_modbus, rounds=300)
    with opcua_site(LOOPS, "10s", setpoint=50.0) as site:
        compare("OPC UA (node-opcua)", site, bare_opcua, rounds=40)


if __name__ == "__main__":
    main()
