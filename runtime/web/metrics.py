"""The Prometheus view of the units."""

from collections.abc import Iterator, Sequence
from itertools import accumulate

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from loopwright.runtime.control import Mode
from loopwright.runtime.pace import BUCKETS, Histogram
from loopwright.runtime.station import Station


class Metrics(Collector):
    def __init__(self, stations: Sequence[Station]) -> None:
        self._stations = stations

    def collect(self) -> Iterator[Metric]:
        unit = ["unit"]
        scans = CounterMetricFamily("loopwright_scans", "Scans completed", labels=unit)
        overruns = CounterMetricFamily("loopwright_overruns", "Scans missed or incomplete", labels=unit)
        duration = HistogramMetricFamily("loopwright_scan_duration_seconds", "Time a scan took", labels=unit)
        lateness = HistogramMetricFamily(
            "loopwright_scan_lateness_seconds", "Start after deadline", labels=unit
        )
        alarms = GaugeMetricFamily("loopwright_alarms", "Alarms standing", labels=unit)
        devices = GaugeMetricFamily("loopwright_device_up", "The device answers", labels=[*unit, "device"])
        loops = GaugeMetricFamily("loopwright_loops", "Loops by actual mode", labels=[*unit, "mode"])
        for station in self._stations:
            name, pace, scanner = station.name, station.pace, station.scanner
            scans.add_metric([name], pace.scans)
            overruns.add_metric([name], pace.overruns)
            duration.add_metric([name], _buckets(pace.duration), pace.duration.total)
            lateness.add_metric([name], _buckets(pace.lateness), pace.lateness.total)
            alarms.add_metric([name], len(station.alarms.standing))
            for device, link in scanner.field.links.items():
                devices.add_metric([name, device], link.fault is None)
            for mode in Mode:
                label = "shadow" if scanner.shadow and mode is Mode.AUTO else mode.name.lower()
                loops.add_metric([name, label], int(scanner.controller.modes.are(mode).sum()))
        yield from (scans, overruns, duration, lateness, alarms, devices, loops)


def _buckets(histogram: Histogram) -> list[tuple[str, float]]:
    return list(zip([*map(str, BUCKETS), "+Inf"], accumulate(histogram.counts), strict=True))
