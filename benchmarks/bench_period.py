"""Whether the service holds its period, in how much memory, and how late its scans start."""

import asyncio
import gc
import sys
from pathlib import Path

import numpy as np
from figures import peak_megabytes, report, share_of_a_core
from sites import modbus_site, opcua_site

from loopwright.cli.design_subprocess import preflight_in_subprocess
from loopwright.config import load_unit
from loopwright.runtime.scan.scanner import RunOptions
from loopwright.runtime.unit import UnitRuntime
from support.service import running_service

FAST_PERIOD, TURN, TURNS = 0.01, 4.0, 5


def hold(what: str, site: Path, scans: int) -> None:
    """`loopwright run` as its own process, asked for its figures only at the start and the end."""
    with running_service(site) as (process, client):
        first = client.get("/api/units")["site"]
        busy = share_of_a_core(process.pid, scans * first["period"])
        last = client.get("/api/units")["site"]
        megabytes = peak_megabytes(process.pid)
    assert all(loop["mode"] == "auto" for loop in last["loops"].values())
    overruns, done = last["overruns"] - first["overruns"], last["scans"] - first["scans"]
    figure = f"{overruns} overruns in {done} scans, {megabytes:.0f} MB at the peak, {busy:.0%} of a core"
    report(what, figure, "under 0.1 %, under 200 MB", overruns < done / 1000 and megabytes < 200)


async def empty_loop_lateness() -> list[float]:
    now, lateness = asyncio.get_running_loop().time, []
    for deadline in now() + np.arange(FAST_PERIOD, TURN, FAST_PERIOD):
        if deadline > now():  # like the service, it skips what it has missed
            await asyncio.sleep(deadline - now())
            lateness.append(now() - deadline)
    return lateness


async def scan_lateness(site: Path) -> list[float]:
    runtime, lateness = await UnitRuntime.open(load_unit(site), RunOptions(), preflight_in_subprocess), []
    record = runtime.statistics.record
    runtime.statistics.record = lambda late, *rest: (lateness.append(late), record(late, *rest))
    gc.collect()
    gc.freeze()
    asyncio.get_running_loop().call_later(TURN, runtime.stop)
    await runtime.run()
    runtime.close()
    return lateness


def compare_lateness(site: Path) -> None:
    ours, empty = [], []
    for _ in range(TURNS):
        ours += asyncio.run(scan_lateness(site))
        empty += asyncio.run(empty_loop_lateness())
    late, floor = np.percentile(ours, 99), np.percentile(empty, 99)
    figure = f"{late * 1e3:.2f} ms, {late / floor:.2f} times that of an empty asyncio timer loop"
    report("p99 lateness, 100 loops at 10 ms on Modbus TCP", figure, "at most 1.5", late <= 1.5 * floor)


def main(opcua_scans: int = 120) -> None:
    with modbus_site(100, "10ms") as site:
        compare_lateness(site)
    with modbus_site(1000, "100ms") as site:
        hold("1,000 loops at 100 ms on Modbus TCP (libmodbus)", site, 1200)
    with opcua_site(1000, "1s") as site:
        hold("1,000 loops at 1 s on OPC UA (node-opcua)", site, opcua_scans)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
