"""How long a Prometheus scrape and a SCADA's frame hold the event loop, at 1,000 loops. In CPU time."""

import asyncio
import gc
import statistics
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from figures import report
from prometheus_client import generate_latest

from loopwright.runtime.opcua_server.messages import StateUpdate, UnitState, packed
from loopwright.runtime.status import loop_status
from loopwright.runtime.unit import UnitRuntime
from loopwright.runtime.web.routes.metrics import Metrics
from support.fake_unit import FakeUnit
from support.simulated_time import run_simulated

LOOPS, ROUNDS = 1000, 15


async def longest_hold(metrics: Metrics) -> float:
    scrape, longest = asyncio.create_task(metrics.text()), 0.0
    while not scrape.done():
        before = time.thread_time()
        await asyncio.sleep(0)
        longest = max(longest, time.thread_time() - before)
    return longest


async def measure(runtime: UnitRuntime) -> dict[str, float]:
    metrics = Metrics([runtime])
    works = {
        "whole": lambda: generate_latest(metrics),
        "frame": lambda: packed(StateUpdate({runtime.name: UnitState.of(runtime)})),
        "status": lambda: loop_status(runtime.scanner),
    }
    times: dict[str, list[float]] = {name: [] for name in ("slice", *works)}
    for _ in range(ROUNDS):
        times["slice"].append(await longest_hold(metrics))
        for name, work in works.items():
            before = time.thread_time()
            work()
            times[name].append(time.thread_time() - before)
    return {name: 1000 * statistics.median(each) for name, each in times.items()}


async def main(folder: Path) -> None:
    unit = FakeUnit(folder)
    for n in range(LOOPS - len(unit.tuning["loops"])):
        unit.add_tags(f"y{n}", f"u{n}", range=[0, 100])
        unit.tuning["loops"].append({"pv": f"y{n}", "mv": f"u{n}", "kp": 1.0})
    async with unit.running() as runtime:
        gc.freeze()  # as the service does
        ms = await measure(runtime)
    for what, ours, other, against, most in (
        ("a scrape's longest hold", "slice", "whole", "formatting it at once", 0.05),
        ("a frame for the OPC UA server", "frame", "status", "the loops' status as plain data", 0.5),
    ):
        ratio = ms[ours] / ms[other]
        figure = f"{ms[ours]:.2f} ms, {ratio:.3f} of {against} ({ms[other]:.1f} ms)"
        report(f"{what}, {LOOPS} loops", figure, f"at most {most}", ratio <= most)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        run_simulated(main(Path(scratch)))
