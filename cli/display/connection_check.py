"""The commissioning table of `check --connect`."""

import asyncio
import math
from dataclasses import asdict, dataclass

from loopwright.adapters.connection_check import Findings, TagReport, check_connections
from loopwright.cli.display.output import console, print_error, print_warning
from loopwright.cli.display.tables import print_columns
from loopwright.config import Unit
from loopwright.config.files import printable

ACCESS = {True: "read/write", False: "read", None: "-"}


@dataclass(frozen=True)
class ConnectionReport:
    unit: Unit
    findings: Findings

    @property
    def ok(self) -> bool:
        """False if a device fails, a tag is bad or out of range, or a written tag is not writable."""
        return self.findings.ok

    def print(self) -> None:
        reports = self.findings.tags.values()
        headings = ("tag", "device", "place", "raw", "value", "quality", "type", "access")
        print_columns([headings, *map(self._row, reports)])
        for report in reports:
            for notes, kind, style in ((report.problems, "", "red"), (report.hints, "hint: ", "yellow")):
                for note in notes:
                    console.print(printable(f"{report.name}: {kind}{note}"), style=style, soft_wrap=True)
        for warning in self.findings.warnings:
            print_warning(printable(warning))
        for device, reason in self.findings.failures.items():
            print_error(printable(f'device "{device}": {reason}'))

    def as_json(self) -> dict[str, object]:
        """Plain data, in which a value that is not known is None."""
        failures = self.findings.failures
        return {
            "ok": self.ok,
            "devices": {
                name: {"connected": name not in failures, "error": failures.get(name)}
                for name in self.unit.site.devices
            },
            "tags": {name: _entry(report) for name, report in self.findings.tags.items()},
            "device_warnings": self.findings.warnings,
        }

    def _row(self, report: TagReport) -> tuple[str, ...]:
        unit = "" if math.isnan(report.value) else self.unit.site.tags[report.name].unit
        return (
            *(report.name, report.device, report.place),
            *(number_text(report.raw), f"{number_text(report.value)} {unit}".rstrip()),
            *(report.quality.name.lower(), report.type, ACCESS[report.writable]),
        )


def connection_report(unit: Unit) -> ConnectionReport:
    """Connect to all of a unit's devices at once, and read every tag. Nothing is written."""
    return ConnectionReport(unit, asyncio.run(check_connections(unit)))


def number_text(value: float) -> str:
    if math.isnan(value):
        return "-"
    return f"{value:.0f}" if value.is_integer() and abs(value) < 1e15 else f"{value:.7g}"


def _entry(report: TagReport) -> dict[str, object]:
    entry: dict[str, object] = asdict(report) | {"quality": report.quality.name.lower()}
    unknown = {key: None for key in ("raw", "value") if not math.isfinite(getattr(report, key))}
    return {key: value for key, value in (entry | unknown).items() if key != "name"}
