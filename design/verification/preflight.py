"""Decides whether a unit's tuning may run. The service asks a child process, so that no scan waits on it."""

from typing import TYPE_CHECKING

from loopwright.config import Refusal, Unit, format_duration
from loopwright.config.site.consistency import with_output_delays
from loopwright.runtime.subprocesses import ChildFailed, call_in_subprocess

if TYPE_CHECKING:
    from loopwright.design import Verdict


def preflight(unit: Unit) -> "Verdict | None":
    """Raise Refusal, naming the loops, if a gain has the wrong sign or the loop is unstable as it runs."""
    verdict, objection = verify_unit(unit)
    if objection:
        raise Refusal(objection)
    return verdict


def verify_unit(unit: Unit) -> "tuple[Verdict | None, str | None]":
    """The verdict at the site's period, where the model allows one, and why the tuning must not run."""
    if unit.plant is None:
        return None, None
    from loopwright.design import verify, wrong_signs

    if signs := wrong_signs(unit.plant, unit.tuning):
        return None, "\n".join(
            f'{unit.path}: loop "{loop}" has the wrong sign: {reason}' for loop, reason in signs.items()
        )
    if unit.unverified:
        return None, None
    period = unit.site.period
    filters = {name: loop.filter for name, loop in unit.loops.items() if loop.filter}
    plant = with_output_delays(unit.plant, unit.site, unit.drivers)
    verdict = verify(plant, unit.tuning, period=period, filters=filters)
    if verdict.stable:
        return verdict, None
    if plant is not unit.plant and verify(unit.plant, unit.tuning, period=period, filters=filters).stable:
        cause = "with half its cycle_time or write_interval as dead time; shorten that, or detune the loop"
    elif filters and verify(unit.plant, unit.tuning, period=period).stable:
        cause = "with its pv filter; shorten the filter, or design again"
    elif verify(unit.plant, unit.tuning).stable:
        cause = f"at the period of {format_duration(period)}; shorten it, or design again with --period"
    else:
        cause = "on the plant's model; design it again"
    loops = ", ".join(f'"{loop}"' for loop in verdict.suspects)
    return verdict, f"{unit.path}: loop {loops} is unstable {cause}"


def warnings_of(verdict: "Verdict | None") -> list[str]:
    """What is worth knowing about a tuning that may run."""
    if verdict is None:
        return []
    from loopwright.design.verification.verdict import FRAGILE_MS

    warnings = list(verdict.notes)
    if not verdict.integrity:
        loops = ", ".join(f'"{loop}"' for loop in verdict.fails_in_manual)
        warnings.append(f"with {loops} in manual, holding or saturated, the other loops are unstable")
    if verdict.ms and verdict.ms > FRAGILE_MS:
        warnings.append(
            f"ms is {verdict.ms:.1f}: the loops will ring, and a small model error can make them unstable"
        )
    return warnings


async def preflight_in_subprocess(*units: Unit) -> None:
    """`preflight` for each, in one process of their own."""
    if not any(unit.plant for unit in units):
        return
    from loopwright.runtime.state.resume import VerificationFailed

    try:
        await call_in_subprocess(_vet_each, units)
    except ChildFailed as error:
        which = f"{units[0].path}: the tuning" if len(units) == 1 else "the tunings"
        raise VerificationFailed(f"{which} could not be verified: {error}") from None


def _vet_each(units: tuple[Unit, ...]) -> None:
    """The verdicts stay behind, since reading one would load the design code into the service."""
    for unit in units:
        preflight(unit)
