"""What history costs a running unit: lateness under queries against idle, memory, and the disk."""

import asyncio
import gc
import time
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from figures import peak_megabytes, report
from sites import modbus_site

from loopwright.cli.design_subprocess import preflight_in_subprocess
from loopwright.config import load_unit
from loopwright.config.site.site import History
from loopwright.design.health.assessment import assess_health
from loopwright.runtime.history.export import export
from loopwright.runtime.history.reader import HistoryReader
from loopwright.runtime.history.rows import Segment
from loopwright.runtime.history.trend import as_json, trend
from loopwright.runtime.scan.scanner import RunOptions
from loopwright.runtime.unit import UnitRuntime
from support.history import fill_history, scans_of, store
from support.service import running_service

TURN, TURNS, DAY = 3.0, 10, 86_400.0


async def lateness_under_queries(site: Path) -> None:
    """Queries follow one another without a pause, so that every scan meets one."""
    runtime = await UnitRuntime.open(load_unit(site), RunOptions(), preflight_in_subprocess)
    historian, lateness, overruns, load = runtime.historian, defaultdict(list), defaultdict(int), "start"
    record = runtime.statistics.record

    def note(late: float, duration: float, missed: int, period: float) -> None:
        lateness[load].append(late)
        overruns[load] += missed
        record(late, duration, missed, period)

    def days_trend() -> str:
        return as_json(trend(historian.path, "y42", time.time() - DAY, time.time(), 600))

    runtime.statistics.record = note
    gc.collect()
    gc.freeze()
    running = asyncio.create_task(runtime.run())
    await asyncio.sleep(1)
    pieces = (piece for _ in range(10**6) for piece in export(HistoryReader(historian.path, 0, np.inf)))
    loads = {
        "idle": lambda: asyncio.sleep(TURN),
        "a day's trends": lambda: historian.read(days_trend),
        "an export": lambda: historian.read(lambda: next(pieces)),
    }
    for load in [*loads] * TURNS:
        until = time.monotonic() + TURN
        while time.monotonic() < until:
            await loads[load]()
    runtime.stop()
    await running
    runtime.close()
    idle = np.percentile(lateness["idle"], 99)
    for load in [*loads][1:]:
        late, added = np.percentile(lateness[load], 99), overruns[load] - overruns["idle"]
        figure = f"{late * 1e3:.2f} ms, {late / idle:.2f} times idle, {added} more overruns"
        met = late <= 1.5 * idle and added <= 0
        report(f"p99 lateness, 100 loops at 100 ms, under {load}", figure, "at most 1.5, none", met)
    for what, work in {
        "a day's trend": days_trend,
        "a day's health": lambda: assess_health(
            historian.unit, historian.path, time.time() - DAY, time.time()
        ),
    }.items():
        began = time.process_time()
        work()
        print(f"     {what}: {time.process_time() - began:.3f} s of processor time")


def memory(site: Path, what: str, seconds: float) -> None:
    with running_service(site) as (process, client):
        time.sleep(seconds)
        assert client.get("/api/units/site/trend?loop=y0&last=86400")["pv"]
        peak = peak_megabytes(process.pid)
    report(f"1,000 loops at 100 ms, {what}", f"{peak:.0f} MB", "under 200", peak < 200)


def disk() -> None:
    """A noisy float32 pv, a steady set point, and an output that moves at every scan."""
    names, chance = [f"y{n}" for n in range(96)], np.random.default_rng(0)
    pv, output = chance.normal(50, 0.1, (2, len(names), 4400))
    blocks = scans_of(Segment(names, [None] * len(names), [], 0.1), pv.astype("f4"), 50, output, 1, block=100)
    with TemporaryDirectory() as folder:
        size = store(Path(folder, "history.db"), blocks, History()).stat().st_size
    print(f"     the file: {size / pv.size:.1f} bytes a loop and scan, with its summaries")


def main() -> None:
    disk()
    with modbus_site(100, "100ms") as site:
        fill_history(load_unit(site))
        asyncio.run(lateness_under_queries(site))
    with modbus_site(1000, "100ms") as site:
        memory(site, "past its first summary", 125)
    with modbus_site(1000, "100ms") as site:
        (site.parent / "state" / "site.history.db").mkdir(parents=True)
        memory(site, "with a history that cannot be written", 100)


if __name__ == "__main__":
    main()
