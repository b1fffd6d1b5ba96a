"""The Prometheus metrics: names, labels and values. docs/reference/metrics.md lists them."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from loopwright.runtime.control.handshake import Stage
from loopwright.runtime.scan.timing import BUCKETS, Histogram
from loopwright.runtime.status import Snapshot, mode_names
from loopwright.runtime.unit import UnitRuntime

_Sample = tuple[Sequence[str], float]  # the labels' values, and the number
_Loops = Sequence[tuple[str, Sequence[str], Snapshot]]  # each unit's name, its loops' names, and their state

_LOOP_GAUGES = {  # by the field of a Snapshot
    "pv": "The pv in engineering units; NaN while it is bad",
    "setpoint": "The set point in engineering units",
    "output": "The output in engineering units",
    "quality": "The pv is good (0), uncertain (1) or bad (2)",
    "saturated": "The output is held at a limit",
    "wants_auto": "The target mode is auto",
}


class Gauge(NamedTuple):
    name: str
    description: str
    labels: Sequence[str]  # beside the unit
    samples: Iterable[_Sample]

    def family(self, samples: Iterable[_Sample]) -> Metric:
        family = GaugeMetricFamily(f"loopwright_{self.name}", self.description, labels=["unit", *self.labels])
        for labels, value in samples:
            family.add_metric(labels, value)
        return family


def scan_families(runtimes: Sequence[UnitRuntime]) -> list[Metric]:
    unit = ["unit"]
    scans = CounterMetricFamily("loopwright_scans", "Scans completed", labels=unit)
    overruns = CounterMetricFamily("loopwright_overruns", "Scans missed or incomplete", labels=unit)
    late_scans = CounterMetricFamily("loopwright_late_scans", "Scans over half a period late", labels=unit)
    duration = HistogramMetricFamily("loopwright_scan_duration_seconds", "Duration of a scan", labels=unit)
    late = HistogramMetricFamily("loopwright_scan_lateness_seconds", "Delay of scan start", labels=unit)
    connections = CounterMetricFamily(
        "loopwright_device_connections", "Connections made", labels=[*unit, "device"]
    )
    for runtime in runtimes:
        name, statistics = runtime.name, runtime.statistics
        scans.add_metric([name], statistics.scans)
        overruns.add_metric([name], statistics.overruns)
        late_scans.add_metric([name], statistics.late_scans)
        duration.add_metric([name], _buckets(statistics.duration), statistics.duration.total)
        late.add_metric([name], _buckets(statistics.lateness), statistics.lateness.total)
        for device, connection in runtime.scanner.devices.connections.items():
            connections.add_metric([name, device], connection.connections)
    return [scans, overruns, late_scans, duration, late, connections]


def unit_gauges(runtimes: Sequence[UnitRuntime]) -> list[Gauge]:
    def gauge(name: str, description: str, read: Callable[[UnitRuntime], float]) -> Gauge:
        return Gauge(name, description, (), [((each.name,), read(each)) for each in runtimes])

    def labelled(
        name: str, description: str, read: Callable[[UnitRuntime], Iterable[_Sample]], *labels: str
    ) -> Gauge:
        samples = [((each.name, *keys), value) for each in runtimes for keys, value in read(each)]
        return Gauge(name, description, labels, samples)

    return [
        gauge("period_seconds", "The scan period", lambda each: each.scanner.unit.site.period),
        gauge("healthy", "1 while scans are completing", lambda each: each.scanner.healthy),
        gauge("shadow", "Shadow mode: no outputs are written", lambda each: each.scanner.shadow),
        gauge("alarms", "Active alarms", lambda each: len(each.alarms.standing)),
        gauge("alarms_unacknowledged", "Alarms that no one has acknowledged", _unacknowledged),
        labelled("alarms_by_kind", "Active alarms, for each kind that has any", _alarm_kinds, "kind"),
        labelled("loops", "Loops by actual mode", _mode_counts, "mode"),
        labelled("device_up", "The device is connected", _devices, "device"),
        labelled("handshake_stage", "1 for the stage that the handshake is at", _stages, "device", "stage"),
        labelled("standby_owner", "This instance owns the unit", _standby(lambda it: it["role"] == "owner")),
        labelled("standby_etcd_up", "etcd is reachable", _standby(lambda it: it["etcd"] is None)),
        labelled("standby_epoch", "The epoch, where it is known", _standby(lambda it: it["epoch"])),
    ]


def loop_gauges(runtimes: Sequence[UnitRuntime]) -> list[Gauge]:
    """Return the gauges for each loop. The state is copied now, and the samples are made lazily."""
    loops = [
        (each.name, each.scanner.controller.settings.names, Snapshot.of(each.scanner)) for each in runtimes
    ]
    gauges = [
        Gauge(f"loop_{key}", text, ["loop"], _by_loop(loops, key)) for key, text in _LOOP_GAUGES.items()
    ]
    return [*gauges, Gauge("loop_mode", "1, labelled with the actual mode", ["loop", "mode"], _modes(loops))]


def _unacknowledged(runtime: UnitRuntime) -> int:
    return sum(alarm.acknowledged_by is None for alarm in runtime.alarms.listed)


def _alarm_kinds(runtime: UnitRuntime) -> Iterable[_Sample]:
    return Counter((alarm.kind,) for alarm in runtime.alarms.standing).items()


def _mode_counts(runtime: UnitRuntime) -> Iterable[_Sample]:
    names, totals = mode_names(runtime.scanner), Counter[tuple[str]]()
    counts = np.bincount(runtime.scanner.modes, minlength=len(names))
    for name, count in zip(names, counts.tolist(), strict=True):
        totals[name,] += count
    return totals.items()


def _devices(runtime: UnitRuntime) -> Iterable[_Sample]:
    return (((name,), each.fault is None) for name, each in runtime.scanner.devices.connections.items())


def _stages(runtime: UnitRuntime) -> Iterator[_Sample]:
    watchdogs = {} if runtime.scanner.standing_by else runtime.scanner.watchdogs
    for device, watchdog in watchdogs.items():
        yield from (((device, stage.name.lower()), watchdog.stage is stage) for stage in Stage)


def _standby(read: Callable[[dict[str, Any]], float | None]) -> Callable[[UnitRuntime], Iterator[_Sample]]:
    def samples(runtime: UnitRuntime) -> Iterator[_Sample]:
        if (status := runtime.authority.describe()) and (value := read(status)) is not None:
            yield (), value

    return samples


def _buckets(histogram: Histogram) -> list[tuple[str, float]]:
    return list(zip([*map(str, BUCKETS), "+Inf"], accumulate(histogram.counts), strict=True))


def _by_loop(loops: _Loops, key: str) -> Iterator[_Sample]:
    for unit, names, snapshot in loops:
        for name, value in zip(names, getattr(snapshot, key).tolist(), strict=True):
            yield (unit, name), value


def _modes(loops: _Loops) -> Iterator[_Sample]:
    for unit, names, snapshot in loops:
        for name, mode in zip(names, snapshot.mode.tolist(), strict=True):
            yield (unit, name, snapshot.mode_names[mode]), 1
