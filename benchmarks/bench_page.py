"""What 20 open pages and a query for a day's trend do to the scans of 100 loops at 100 ms.

The pages are not browsers, but clients that replay an open page's requests at the intervals in its source.
Twenty tabs drawing trends on the service's own cores would measure Chromium.
"""

import argparse
import json
import os
import random
import re
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from http.client import HTTPConnection
from importlib.resources import files
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

import numpy as np
from figures import report
from sites import modbus_site

from loopwright.config import Refusal, Unit, load_unit
from loopwright.simulator import ServiceClient
from support.history import fill_history
from support.service import TOKEN
from support.waiting import wait_until

PAGES, LOOPS, TURN = 20, 100, 10.0
DAY = 86_400

# `loopwright run`, keeping each scan's lateness: the buckets of /metrics are too coarse for a ratio.
_SERVICE = """
import array, atexit, pathlib, sys, time
from loopwright.cli import main
from loopwright.runtime.scan.timing import ScanStatistics
scans, record = array.array("d"), ScanStatistics.record
def keep(self, lateness, duration, overruns, period):
    scans.extend((time.time(), lateness, overruns))
    record(self, lateness, duration, overruns, period)
ScanStatistics.record = keep
atexit.register(lambda: pathlib.Path(sys.argv[2]).write_bytes(scans))
main(["run", sys.argv[1]])
"""


def constant(script: str, name: str) -> float:
    source = (files("loopwright.runtime.web.page") / "static" / script).read_text(encoding="utf-8")
    (value,) = re.findall(rf"^const {name} = (\d+);", source, re.MULTILINE)
    return float(value)


class ReplayedPage:
    """The Loops view of one loop: the feed all the time, and its trend's past once a minute."""

    def __init__(self, unit: Unit, loop: str) -> None:
        self._address, self._trend = unit.site.api.address, f"/api/units/{unit.site.name}/trend"
        self._query = {"loop": loop, "points": 600, "last": 60}
        self._pause, self._settle = (
            constant("feed.js", "PAUSE") / 1e3,
            constant("parts/trend.js", "SETTLE") / 1e3,
        )
        self._refetch = constant("parts/trend.js", "REFETCH")
        self._until_trend = random.uniform(0, self._refetch)
        self._versions: dict[str, str] = {}

    def follow(self, closed: threading.Event) -> None:
        with closing(HTTPConnection(*self._address, timeout=30)) as connection:
            pause, before = random.uniform(0, self._pause), time.monotonic()
            while not closed.wait(pause):
                live = self._get(connection, "/api/page/feed", self._versions)["live"]
                assert len(live["units"][0]["loops"]["pv"]) == LOOPS
                self._versions, answered = live["versions"], time.monotonic()
                self._until_trend, before = self._until_trend - (answered - before), answered
                if self._until_trend <= 0:
                    self._until_trend += self._refetch
                    time.sleep(self._settle)
                    assert self._get(connection, self._trend, self._query)["pv"]
                pause = answered + self._pause - time.monotonic()

    def _get(self, connection: HTTPConnection, path: str, query: dict[str, Any]) -> Any:
        connection.request("GET", f"{path}?{urlencode(query)}", headers={"Authorization": f"Bearer {TOKEN}"})
        answer = connection.getresponse()
        assert answer.status == 200, answer.read()
        return json.loads(answer.read())


@contextmanager
def replaying(pages: list[ReplayedPage]) -> Iterator[None]:
    closed = threading.Event()
    with ThreadPoolExecutor(len(pages)) as threads:
        following = [threads.submit(page.follow, closed) for page in pages]
        try:
            time.sleep(1)  # until each has begun
            yield
        finally:
            closed.set()
    for each in following:
        each.result()


@contextmanager
def service(site: Path, client: ServiceClient, scans: Path) -> Iterator[None]:
    def healthy() -> object:
        assert process.poll() is None, site.with_name("log").read_text()
        with suppress(Refusal):
            return client.get("/healthz")

    command, environment = (
        [sys.executable, "-P", "-c", _SERVICE, site, scans],
        os.environ | {"LOOPWRIGHT_TOKEN": TOKEN},
    )
    with (
        site.with_name("log").open("w") as log,
        subprocess.Popen(command, env=environment, stderr=log) as process,
    ):
        try:
            wait_until(healthy, timeout=90)
            yield
        finally:
            process.terminate()


def turn(load: AbstractContextManager[None], query: Callable[[], None]) -> tuple[float, float]:
    with load:
        start = time.time()
        time.sleep(random.uniform(0.2, 0.5) * TURN)
        query()
        time.sleep(max(start + TURN - time.time(), 0))
        return start, time.time()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=12, help=f"idle and loaded turns of {TURN:g} s each")
    asked, query_times = parser.parse_args(), []
    random.seed(0)

    def days_trend() -> None:
        started, loop = time.perf_counter(), random.choice(list(unit.loops))
        times = client.get(f"/api/units/{unit.site.name}/trend?loop={loop}&last={DAY}&points=600")["time"]
        query_times.append(time.perf_counter() - started)
        assert len(times) > 400 and times[-1] - times[0] > 0.98 * DAY

    with modbus_site(LOOPS, "100ms") as site:
        unit, recorded = load_unit(site), site.with_name("scans")
        fill_history(unit, hours=24)
        client = ServiceClient(unit.site.api.address, TOKEN)
        pages = [ReplayedPage(unit, f"y{n}") for n in range(PAGES)]
        with service(site, client, recorded):
            turns = [
                (turn(nullcontext(), lambda: None), turn(replaying(pages), days_trend))
                for _ in range(asked.rounds)
            ]
        when, lateness, overruns = np.fromfile(recorded).reshape(-1, 3).T

    idle, loaded = (
        np.any([(start <= when) & (when <= end) for start, end in spans], axis=0)
        for spans in zip(*turns, strict=True)
    )
    quiet, busy = (1e3 * np.percentile(lateness[scans], 99) for scans in (idle, loaded))
    what = f"{PAGES} replayed pages and a day's trend, 100 loops at 100 ms"
    figure = f"{busy:.2f} ms over {loaded.sum()} scans, {busy / quiet:.2f} times the idle {quiet:.2f} ms"
    report(f"p99 lateness with {what}", figure, "at most 1.5", busy <= 1.5 * quiet)
    before, after = (int(overruns[scans].sum()) for scans in (idle, loaded))
    report("overruns with that load", f"{after}, and {before} idle", "none added", after <= before)
    print(f"     a day's trend took {1e3 * np.median(query_times):.0f} ms (median)")


if __name__ == "__main__":
    main()
