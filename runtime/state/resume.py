"""Which saved set points, modes and retune a unit resumes after a restart or a reload, and which it drops."""

import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

from loopwright.config import InputError, Refusal, Tuning, Unit, format_duration
from loopwright.config.files import parse_toml
from loopwright.runtime.control import Controller, Intent
from loopwright.runtime.state.store import Retune, SavedLoop
from loopwright.runtime.threads import in_background

Preflight = Callable[[Unit], Awaitable[None]]  # raises Refusal for a tuning that must not run

_CLOCK_SLACK = 5.0  # seconds by which the wall clock may have been set back


class VerificationFailed(Refusal):
    """The verification itself broke down, which says nothing about the tuning."""


class ChosenTuning(NamedTuple):
    unit: Unit
    retune: Retune | None
    remark: str | None = None


async def choose_tuning(from_files: Unit, retune: Retune | None, preflight: Preflight) -> ChosenTuning:
    """Return the tuning to run. A saved retune holds until the tuning file changes, or it fails preflight."""
    await preflight(from_files)
    if retune is None:
        return ChosenTuning(from_files, None)
    dropped = "a saved retune conflicts with the files and was dropped (it is in the audit trail): "
    try:
        tuning, instead_of = await in_background(
            lambda: [Tuning.parse(parse_toml(text, "saved retune"), "saved retune") for text in retune]
        )
        if tuning == from_files.tuning:
            return ChosenTuning(from_files, None)
        if instead_of != from_files.tuning:
            return ChosenTuning(from_files, None, f"{dropped}{from_files.site.tuning} has been changed since")
        await preflight(unit := replace(from_files, tuning=tuning))
    except VerificationFailed:
        raise
    except (InputError, Refusal) as error:
        return ChosenTuning(from_files, None, f"{dropped}{error}")
    return ChosenTuning(unit, retune, describe_retune(from_files))


def describe_retune(from_files: Unit) -> str:
    return f"the running gains come from a saved retune, and differ from {from_files.site.tuning}"


def why_not_resume(alive_at: float | None, limit: float, speed: float) -> str | None:
    """Return why loops must not resume in auto after this outage, or None if they may."""
    outage = time.time() - (alive_at or 0.0)
    if outage < -_CLOCK_SLACK:
        return "the clock has been set back, so the length of the outage is unknown"
    if max(outage, 0.0) * speed >= limit:
        length = format_duration(outage * speed)
        return f"the outage lasted {length}, and resume_within is {format_duration(limit)}"
    return None


def restore(
    controller: Controller, saved: Mapping[str, SavedLoop], outage_reason: str | None
) -> dict[str, str]:
    """Give the loops their saved set points and modes. Returns why any is left in manual."""
    reasons = {}
    for name, mv in controller.tuning.pairing.items():
        if name not in saved:
            continue
        intent = saved[name].intent
        reason = outage_reason if mv == saved[name].mv else f'its mv was "{saved[name].mv}" and is now "{mv}"'
        try:
            controller.restore(name, intent._replace(auto=intent.auto and not reason))
        except InputError as error:
            controller.restore(name, Intent(setpoint=None, auto=False))
            reasons[name] = f"its saved state no longer fits: {error}"
        else:
            if intent.auto and reason:
                reasons[name] = reason
    return reasons
