"""`verify`: the verdict on a tuning, with its stability, integrity and sensitivity peaks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from loopwright.config import InputError, Plant, Refusal, Tuning
from loopwright.config.errors import suggest
from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.matrices import Real
from loopwright.design.linear.response import TransferMatrix, unstable_pole_count
from loopwright.design.verification.integrity import MAX_LOOPS_EXHAUSTIVE, integrity, suspects
from loopwright.design.verification.nyquist_stability import instability
from loopwright.design.verification.sensitivity import sensitivity_peaks

SHORTEST_PERIOD, LONGEST_PERIOD = 1e-6, 1e7
GAIN_ONLY = "the model has only gains, so stability cannot be tested; add its lags and dead times"
_NOT_STABILISABLE = (
    "the plant has an unstable pole that these pvs cannot observe or these mvs cannot control, "
    "so no gains can stabilise it; control other pvs or use other mvs"
)

FRAGILE_MS = 3.0  # above it, a small error in the model can make a tuning unstable


@dataclass(frozen=True)
class Verdict:
    """The result of ``verify``.

    Ms, Mt and Ks are None for an unstable tuning, because low peaks would wrongly suggest robustness.
    """

    stable: bool
    """Whether the loops are stable with all of them in auto."""
    integrity: bool = False
    """Whether they also stay stable with any subset in manual."""
    ms: float | None = None
    """Ms, the peak sensitivity, in scaled signals. Lower is more robust; below 2 is usually enough."""
    mt: float | None = None
    """Mt, the peak complementary sensitivity, in scaled signals. Lower means less overshoot."""
    ks: float | None = None
    """Ks, the peak gain from measurement noise to the mvs, in scaled signals."""
    period: float | None = None
    """The scan period that was tested, in seconds. None means continuous time."""
    reason: str | None = None
    """Why the tuning is unstable, or None if it is stable."""
    suspects: tuple[str, ...] = ()
    """The loops that most likely cause the instability."""
    fails_in_manual: tuple[str, ...] = ()
    """Loops that leave the rest unstable when they are in manual together."""
    integrity_sampled: bool = False
    """Whether there were too many loops to test every subset, so that only a sample was tested."""
    notes: tuple[str, ...] = ()
    """What the verdict does not cover."""


def verify(
    plant: Plant, tuning: Tuning, *, period: float | None = None, filters: Mapping[str, float] | None = None
) -> Verdict:
    """Test a tuning on a plant for stability, integrity and robustness, as the service would run it.

    Parameters
    ----------
    plant
        The model to test on.
    tuning
        The tuning.
    period
        The scan period, in seconds. Outputs are held between scans, and written one whole scan after the
        pvs are read. None means continuous time.
    filters
        The time constant of each loop's pv filter, in seconds, by pv.

    Returns
    -------
    Verdict
        The findings. An unstable tuning gives a verdict, not an exception.

    Raises
    ------
    InputError
        If the tuning does not fit the plant, or an argument is out of range.
    Refusal
        If the model has only gains.

    Examples
    --------
    >>> from loopwright.config import load_plant
    >>> loops = [dict(pv="y1", mv="u1", kp=0.375, ti=8.29), dict(pv="y2", mv="u2", kp=-0.0754, ti=23.6)]
    >>> verdict = verify(load_plant("wood-berry"), Tuning(format=1, time_unit="min", loops=loops))
    >>> verdict.stable, verdict.integrity, round(verdict.ms, 1)
    (True, True, 2.1)
    """
    return verify_loops(plant, tuning, close_loops(plant, tuning, period, filters))


def verify_loops(
    plant: Plant, tuning: Tuning, loops: Feedback, max_exhaustive: int = MAX_LOOPS_EXHAUSTIVE
) -> Verdict:
    """`verify`, for loops already closed. A search may lower `max_exhaustive`, to sample integrity sooner."""
    period = loops.period
    notes = _notes_on_open_outputs(plant, tuning)
    if reason := why_unstable(plant, tuning, loops):
        return Verdict(False, period=period, reason=reason, suspects=suspects(loops), notes=notes)
    in_manual = integrity(loops, max_exhaustive)
    return Verdict(
        True,
        in_manual.fails_in_manual is None,
        *sensitivity_peaks(loops, *scales(plant, tuning)),
        period=period,
        fails_in_manual=in_manual.fails_in_manual or (),
        integrity_sampled=in_manual.sample is not None,
        notes=(*notes, in_manual.sample) if in_manual.sample else notes,
    )


def why_unstable(plant: Plant, tuning: Tuning, loops: Feedback) -> str | None:
    """None for stable loops. Raises Refusal for a model with only gains."""
    if loops.plant.is_gain_only and loops.plant.gain.any():
        raise Refusal(GAIN_ONLY)
    return instability(loops) if _reaches_unstable_poles(plant, tuning, loops) else _NOT_STABILISABLE


def close_loops(
    plant: Plant, tuning: Tuning, period: float | None = None, filters: Mapping[str, float] | None = None
) -> Feedback:
    """Check the arguments, and return the tuning's loops closed round the plant."""
    tuning.check_against(plant)
    check_period(period)
    for name, lag in (filters or {}).items():
        if name not in tuning.pairing:
            raise InputError(f'there is no loop "{name}" to filter; {suggest(name, tuning.pairing)}')
        if not 0 <= lag < math.inf:
            raise InputError(f'the filter of "{name}" must be 0 seconds or more, not {lag}')
    return Feedback.of(plant, tuning.pairing, tuning.terms, period, filters)


def check_period(period: float | None) -> None:
    if period is not None and not SHORTEST_PERIOD <= period <= LONGEST_PERIOD:
        raise InputError(f"the period must be from 1e-6 to 1e7 seconds, not {period:g}")


def scales(plant: Plant, tuning: Tuning) -> tuple[Real, Real]:
    """Return the scales of the pvs and the mvs. A cascade's mv is not a valve, so its scale is infinite."""
    pvs = [plant.outputs[loop.pv].effective_scale for loop in tuning.loops]
    mvs = [math.inf if loop.cascade else plant.inputs[loop.mv].effective_scale for loop in tuning.loops]
    return np.array(pvs), np.array(mvs)


def _reaches_unstable_poles(plant: Plant, tuning: Tuning, loops: Feedback) -> bool:
    """Whether each unstable pole that the mvs excite, or the pvs show, is inside the loops."""
    parts = []
    if plant.inputs.keys() - tuning.pairing.values():
        parts.append(TransferMatrix.of(plant, outputs=tuning.pairing))
    if plant.outputs.keys() - tuning.pairing:
        parts.append(TransferMatrix.of(plant, inputs=tuning.pairing.values()))
    return all(unstable_pole_count(part) <= loops.unstable_poles for part in parts)


def _notes_on_open_outputs(plant: Plant, tuning: Tuning) -> tuple[str, ...]:
    names = [name for name in plant.outputs if name not in tuning.pairing]
    if not names:
        return ()
    rest = TransferMatrix.of(plant, outputs=names)
    return tuple(
        f'"{name}" does not settle by itself and has no loop; the verdict does not cover it'
        for name, drifts in zip(names, rest.integrating_rows | rest.unstable_rows, strict=True)
        if drifts
    )


def stable_loops(
    plant: Plant, tuning: Tuning, period: float | None, filters: Mapping[str, float] | None
) -> Feedback:
    """`close_loops`, but refuses unstable loops, whose margins would wrongly suggest robustness."""
    loops = close_loops(plant, tuning, period, filters)
    if reason := why_unstable(plant, tuning, loops):
        scan = "" if period else " in continuous time"
        raise Refusal(f"the tuning is unstable{scan}, so it has no margins: {reason}")
    return loops
