"""Lends the design code to the service, in subprocesses: no scan waits for it, and scipy stays out."""

import asyncio
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from loopwright.config import Refusal, Tuning, Unit, format_duration
from loopwright.runtime.state.resume import Preflight, VerificationFailed
from loopwright.runtime.subprocesses import SubprocessFailed, call_in_subprocess

_PREFLIGHT = "loopwright.design.verification.preflight:preflight_all"
_PREVIEW = "loopwright.design.verification.retune_preview:preview"
_HEALTH = "loopwright.design.health.assessment:assess_health"
_PREVIEW_TIMEOUT = 100.0  # seconds, which is less than `ctl` waits
_one_preview = asyncio.Lock()


async def preflight_in_subprocess(*units: Unit) -> None:
    try:
        if any(unit.plant for unit in units):
            await call_in_subprocess(_PREFLIGHT, *units)
    except SubprocessFailed as error:
        which = f"{units[0].path}: the tuning" if len(units) == 1 else "the tunings"
        raise VerificationFailed(f"{which} could not be verified: {error}") from None


async def preflight_together(units: Sequence[Unit]) -> Preflight:
    """Verify the units in one subprocess, which is slow to start. Return the check for any later unit."""
    await preflight_in_subprocess(*units)

    async def unless_done(unit: Unit) -> None:
        if not any(unit is done for done in units):
            await preflight_in_subprocess(unit)

    return unless_done


async def preview_in_subprocess(unit: Unit, tuning: Tuning) -> dict[str, Any]:
    try:
        async with asyncio.timeout(_PREVIEW_TIMEOUT), _one_preview:
            return dict(await call_in_subprocess(_PREVIEW, unit, tuning))
    except SubprocessFailed as error:
        raise Refusal(f"the tuning could not be previewed: {error}") from None
    except TimeoutError:
        raise Refusal(f"the preview was not done within {format_duration(_PREVIEW_TIMEOUT)}") from None


async def assess_health_in_subprocess(unit: Unit, history: Path, start: float, end: float) -> dict[str, Any]:
    try:
        return dict(await call_in_subprocess(_HEALTH, unit, history, start, end))
    except SubprocessFailed as error:
        raise Refusal(f"the loops' health could not be assessed: {error}") from None
