"""What `verify` adds to a verdict: the margins, the period limits and the worst case."""

import math
from dataclasses import asdict

from loopwright.cli.display.output import console, working
from loopwright.cli.display.tables import print_rows
from loopwright.config import Plant, Refusal, Tuning, format_duration, parse_duration
from loopwright.design import Margins, PeriodLimits, Verdict, WorstCase, margins, period_limits, worst_case
from loopwright.design.wording import rounded_down, rounded_up

_MOST_LOOPS_UNASKED = {"margins": 100, "period_limits": 30}  # a few seconds each
_MOST_ERRORS_SHOWN = 16


class RobustnessResults:
    """Prints each result as soon as it is known, unless `quiet`, and keeps it for --json and --report."""

    def __init__(self, plant: Plant, tuning: Tuning, verdict: Verdict, quiet: bool) -> None:
        self.plant, self.tuning, self.verdict, self.quiet = plant, tuning, verdict, quiet
        self.left_out: dict[str, str] = {}
        self.margins: Margins | None = None
        self.period_limits: PeriodLimits | None = None
        self.worst: WorstCase | None = None

    @property
    def fields(self) -> dict[str, object]:
        return {
            "margins": self.margins and _margin_fields(self.margins),
            "period_limits": self.period_limits and asdict(self.period_limits),
            "worst_case": self.worst and _worst_case_fields(self.worst),
            "left_out": self.left_out,
        }

    def reason_omitted(self, name: str) -> str:
        return self.left_out.get(name, "left out by --no-margins")

    def add_margins(self, safe_ms: float | None, at_any_size: bool) -> None:
        if self.verdict.stable and (at_any_size or self._is_quick("margins")):
            self._add_loop_margins()
        # Unstable at one period, the loops may be sound at a shorter one.
        if (self.verdict.stable or self.verdict.period) and (at_any_size or self._is_quick("period_limits")):
            try:
                self._add_period_limits(safe_ms)
            except Refusal as reason:
                self._leave_out("period_limits", str(reason))

    def add_worst_case(self, gain: float, lag: float, delay: float, alike: bool) -> bool:
        """Return whether the worst case is stable."""
        with working("Finding the worst case") as tell:
            self.worst = worst = worst_case(
                self.plant,
                self.tuning,
                gain=gain,
                lag=lag,
                delay=delay,
                independent=not alike,
                period=self.verdict.period,
                progress=lambda done, total: tell(f"corner {done + 1} of {total}"),
            )
        if not self.quiet:
            _print_worst_case(worst)
        return worst.stable

    def _add_loop_margins(self) -> None:
        with working("Finding the margins"):
            found = margins(self.plant, self.tuning, period=self.verdict.period)
        self.margins = found
        if not self.quiet:
            _print_margins(found)

    def _add_period_limits(self, safe_ms: float | None) -> None:
        with working("Finding the longest period") as tell:
            limits = period_limits(
                self.plant, self.tuning, max_ms=safe_ms, progress=lambda tried: tell(f"trying {_time(tried)}")
            )
        self.period_limits = limits
        if not self.quiet:
            _print_period_limits(limits)

    def _is_quick(self, name: str) -> bool:
        if len(self.tuning.loops) > (most := _MOST_LOOPS_UNASKED[name]):
            self._leave_out(name, f"slow to compute above {most} loops; add --margins to get them")
        return name not in self.left_out

    def _leave_out(self, name: str, reason: str) -> None:
        self.left_out[name] = reason
        if not self.quiet:
            console.print(f"note: no {name.replace('_', ' ')}: {reason}")


def _margin_fields(found: Margins) -> dict[str, object]:
    return asdict(found) | {"disk": {name: getattr(found.disk, name) for name in ("size", "gain", "phase")}}


def _worst_case_fields(worst: WorstCase) -> dict[str, object]:
    plain = {name: getattr(worst, name) for name in ("stable", "ms", "searched")}
    return plain | {"errors": [asdict(error) for error in worst.errors]}


def _print_margins(found: Margins) -> None:
    console.print()
    print_rows(
        ("Loop, with the others closed", "gain margin", "phase margin", "delay margin"),
        (
            (
                name,
                f"{rounded_up(each.lower_gain):g} to " * bool(each.lower_gain) + _limit(each.gain),
                _limit(each.phase, "°"),
                _time(each.delay),
            )
            for name, each in found.loops.items()
        ),
    )
    disk = found.disk
    console.print(
        f"Disk margin {_limit(disk.size)}: the loops stay stable if every mv's gain changes by a factor "
        f"of up to {rounded_down(disk.gain):g} at the same time, "
        f"or if every mv's phase changes by up to {_limit(disk.phase, '°')}"
    )


def _print_period_limits(limits: PeriodLimits) -> None:
    kept = f"Ms within {limits.max_ms:.3g}{', integrity kept' * limits.keeps_integrity}"
    console.print(
        f"Longest scan period: {_time(limits.safe)} to be safe ({kept}), {_time(limits.stable)} to be stable"
    )


def _print_worst_case(worst: WorstCase) -> None:
    outcome = f"stable, with Ms {worst.ms:.3g}" if worst.stable else "UNSTABLE"
    console.print(f"\nWorst case found: {outcome}", style="" if worst.stable else "red")
    rows = [
        (each.output, each.input, *(f"{factor - 1:+.1%}" for factor in (each.gain, each.lag, each.delay)))
        for each in worst.errors
    ]
    if len(rows) > 1 and len({row[2:] for row in rows}) == 1:
        rows = [("all", "all", *rows[0][2:])]
    if len(rows) <= _MOST_ERRORS_SHOWN:
        print_rows(("Output", "input", "gain", "lag", "delay"), rows)
    else:
        console.print("--json has each element's errors.")
    console.print(f"Searched {worst.searched}.{' A worse case may exist.' * worst.stable}")


def _time(seconds: float) -> str:
    """Rounded down, since it is a limit."""
    if not 0 < seconds < math.inf:
        return "any" if seconds else "none"
    unit = format_duration(seconds).lstrip("0123456789.e+-")
    return _limit(seconds / parse_duration(f"1{unit}"), unit)


def _limit(value: float, unit: str = "") -> str:
    return f"{rounded_down(value):g}{unit}" if math.isfinite(value) else "any"
