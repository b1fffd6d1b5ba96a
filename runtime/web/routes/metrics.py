"""The /metrics route, formatted in slices so that no scan waits long for it."""

import asyncio
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.core import Metric
from prometheus_client.registry import Collector
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from loopwright.runtime.unit import UnitRuntime
from loopwright.runtime.web.routes.metric_families import Gauge, loop_gauges, scan_families, unit_gauges

_SLICE = 40  # samples formatted between two turns of the event loop


class _Families(Collector):
    def __init__(self, *families: Metric) -> None:
        self._families = families

    def collect(self) -> Iterable[Metric]:
        return self._families


class Metrics(Collector):
    def __init__(self, runtimes: Sequence[UnitRuntime]) -> None:
        self._runtimes = runtimes

    def collect(self) -> Iterator[Metric]:
        yield from scan_families(self._runtimes)
        yield from (gauge.family(gauge.samples) for gauge in self._gauges())

    async def text(self) -> bytes:
        """Format the present state in slices. A thread would hold the GIL for longer than a slice."""
        statistics, gauges, parts = scan_families(self._runtimes), self._gauges(), []
        for family in statistics:
            await asyncio.sleep(0)
            parts.append(generate_latest(_Families(family)))
        for gauge in gauges:
            parts.append(head := generate_latest(_Families(gauge.family(()))))
            samples = iter(gauge.samples)
            while some := list(islice(samples, _SLICE)):
                await asyncio.sleep(0)
                parts.append(generate_latest(_Families(gauge.family(some))).removeprefix(head))
        return b"".join(parts)

    def _gauges(self) -> list[Gauge]:
        return [*unit_gauges(self._runtimes), *loop_gauges(self._runtimes)]


class MetricsRoutes:
    def __init__(self, runtimes: Mapping[str, UnitRuntime]) -> None:
        self._metrics = Metrics(list(runtimes.values()))
        self._scraping = asyncio.Lock()  # so that a scan waits for one slice, however many scrape
        self.routes = [Route("/metrics", self.metrics)]

    async def metrics(self, _: Request) -> Response:
        async with self._scraping:
            return Response(await self._metrics.text(), media_type=CONTENT_TYPE_PLAIN_0_0_4)
