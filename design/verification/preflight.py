"""The check that `check` and `run` make before a tuning may run: is it stable as this site will run it?"""

from loopwright.config import Refusal, Unit, format_duration
from loopwright.config.site.consistency import with_output_delays
from loopwright.design.verification.signs import wrong_signs
from loopwright.design.verification.verdict import FRAGILE_MS, Verdict, verify


def preflight(unit: Unit) -> Verdict | None:
    """Return the verdict, if there is a model. Raise Refusal for a wrong sign or an unstable loop."""
    verdict, refusal = verify_unit(unit)
    if refusal:
        raise Refusal(refusal)
    return verdict


def preflight_all(*units: Unit) -> None:
    """For the service. No verdict is returned, since unpickling one would load scipy there."""
    for unit in units:
        preflight(unit)


def verify_unit(unit: Unit) -> tuple[Verdict | None, str | None]:
    """Return the verdict at the site's period, if there is a model, and any reason to refuse the tuning."""
    if unit.plant is None:
        return None, None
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
        cause = (
            "once half its cycle_time or write_interval is counted as dead time; "
            "shorten that setting, or detune the loop"
        )
    elif filters and verify(unit.plant, unit.tuning, period=period).stable:
        cause = "with its pv filter; shorten the filter, or design again"
    elif verify(unit.plant, unit.tuning).stable:
        cause = f"at the period of {format_duration(period)}; shorten it, or design again with --period"
    else:
        cause = "on the plant's model; design it again"
    loops = ", ".join(f'"{loop}"' for loop in verdict.suspects)
    return verdict, f"{unit.path}: loop {loops} is unstable {cause}"


def warnings_of(verdict: Verdict | None) -> list[str]:
    """Return the warnings about a tuning that is allowed to run."""
    if verdict is None:
        return []
    warnings = list(verdict.notes)
    if not verdict.integrity:
        loops = ", ".join(f'"{loop}"' for loop in verdict.fails_in_manual)
        warnings.append(f"with {loops} in manual, holding or saturated, the other loops are unstable")
    if verdict.ms and verdict.ms > FRAGILE_MS:
        warnings.append(
            f"Ms is {verdict.ms:.1f}: the loops will oscillate; a small model error can make them unstable"
        )
    return warnings
