"""From the arguments of `run` to verified units.

Loop health from a unit's history. The service asks a child process, so that no scan waits on it.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from loopwright.config import InputError, Refusal, Unit
from loopwright.config.files import read_toml
from loopwright.design.verification.preflight import preflight_in_subprocess
from loopwright.runtime.state.resume import Preflight
from loopwright.runtime.subprocesses import ChildFailed, call_in_subprocess


async def assess_health_in_subprocess(unit: Unit, history: Path, start: float, end: float) -> dict[str, Any]:
    try:
        return await call_in_subprocess(_assess_health, unit, history, start, end)
    except ChildFailed as error:
        raise Refusal(f"the loops could not be appraised: {error}") from None


def _assess_health(unit: Unit, history: Path, start: float, end: float) -> dict[str, Any]:
    from loopwright.design.health.assessment import assess_health

    return assess_health(unit, history, start, end)


_ONLY_IN_A_SITE = {"devices", "tags", "handshake"}


def site_files(paths: Sequence[Path]) -> list[Path]:
    """A folder stands for the site files in it, and in the folders directly under it."""
    return [site for path in paths for site in (_sites_in(path) if path.is_dir() else [path])]


async def preflight_together(units: Sequence[Unit]) -> Preflight:
    """Verify the units in one child process, as starting one takes longer than most verdicts.

    Returns what verifies any other.
    """
    await preflight_in_subprocess(*units)

    async def vet_unless_done(unit: Unit) -> None:
        if not any(unit is done for done in units):
            await preflight_in_subprocess(unit)

    return vet_unless_done


def _sites_in(folder: Path) -> list[Path]:
    """A file that cannot be read might be a site, so it is an error rather than skipped."""
    files = sorted(
        path
        for path in (*folder.glob("*"), *folder.glob("*/*"))
        if path.suffix.lower() == ".toml"
        and not any(part.startswith((".", "~")) for part in path.relative_to(folder).parts)
    )
    if sites := [path for path in files if _ONLY_IN_A_SITE & read_toml(path).keys()]:
        return sites
    raise InputError(f"{folder}: holds no site file")
