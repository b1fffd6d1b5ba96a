"""The verdict on a tuning: stability, integrity and the sensitivity peaks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from loopwright.config import InputError, Plant, Refusal, Tuning
from loopwright.config.errors import suggest
from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.matrices import Real
from loopwright.design.linear.response import TransferMatrix, unstable_pole_count
from loopwright.design.verification.integrity import MOST_LOOPS_EXHAUSTED, integrity, suspects
from loopwright.design.verification.peaks import sensitivity_peaks
from loopwright.design.verification.stability import instability

SHORTEST_PERIOD, LONGEST_PERIOD = 1e-6, 1e7
GAIN_ONLY = "the model has only gains, so there are no dynamics to judge; add its lags and dead times"
_OUT_OF_REACH = "the plant has an unstable pole that these loops cannot both see and move"

FRAGILE_MS = 3.0  # above it, a small error in the model can make a tuning unstable


@dataclass(frozen=True)
class Verdict:
    """What `verify` found. An unstable loop has no peaks: low ones would look like robustness."""

    stable: bool
    integrity: bool = False
    ms: float | None = None
    mt: float | None = None
    ks: float | None = None
    period: float | None = None
    reason: str | None = None  # why it is unstable
    suspects: tuple[str, ...] = ()  # the loops to look at when it is
    fails_in_manual: tuple[str, ...] = ()  # loops that, in manual together, leave the rest unstable
    integrity_sampled: bool = False
    notes: tuple[str, ...] = ()


def verify(
    plant: Plant, tuning: Tuning, *, period: float | None = None, filters: Mapping[str, float] | None = None
) -> Verdict:
    """Judge a tuning on a plant, as the runtime would execute it.

    With `period`, outputs are held and written one whole scan after the read. `filters` are the time
    constants of the pv filters, by loop. Both are in seconds. Raises Refusal for a model with only gains.

    >>> from loopwright.config import load_plant
    >>> loops = [dict(pv="y1", mv="u1", kp=0.375, ti=8.29), dict(pv="y2", mv="u2", kp=-0.0754, ti=23.6)]
    >>> verdict = verify(load_plant("wood-berry"), Tuning(format=1, time_unit="min", loops=loops))
    >>> verdict.stable, verdict.integrity, round(verdict.ms, 1)
    (True, True, 2.1)
    """
    return judge(plant, tuning, close_loops(plant, tuning, period, filters))


def judge(
    plant: Plant, tuning: Tuning, loops: Feedback, most_exhausted: int = MOST_LOOPS_EXHAUSTED
) -> Verdict:
    """`verify`, with integrity sampled above `most_exhausted` loops: a search can afford fewer."""
    period = loops.period
    notes = _left_to_themselves(plant, tuning)
    if reason := why_unstable(plant, tuning, loops):
        return Verdict(False, period=period, reason=reason, suspects=suspects(loops), notes=notes)
    kept = integrity(loops, most_exhausted)
    return Verdict(
        True,
        kept.fails_in_manual is None,
        *sensitivity_peaks(loops, *scales(plant, tuning)),
        period=period,
        fails_in_manual=kept.fails_in_manual or (),
        integrity_sampled=kept.sample is not None,
        notes=(*notes, kept.sample) if kept.sample else notes,
    )


def why_unstable(plant: Plant, tuning: Tuning, loops: Feedback) -> str | None:
    """None for stable loops. Raises Refusal for a model with only gains."""
    if loops.plant.is_gain_only and loops.plant.gain.any():
        raise Refusal(GAIN_ONLY)
    return instability(loops) if _reaches_unstable_poles(plant, tuning, loops) else _OUT_OF_REACH


def close_loops(
    plant: Plant, tuning: Tuning, period: float | None = None, filters: Mapping[str, float] | None = None
) -> Feedback:
    """The tuning's loops on the plant, once the arguments are known to fit."""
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
    """Of each loop's pv and mv. A cascade's mv is no valve, so its scale is infinite."""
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


def _left_to_themselves(plant: Plant, tuning: Tuning) -> tuple[str, ...]:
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
    """Refuses unstable loops, whose margins would look like robustness."""
    loops = close_loops(plant, tuning, period, filters)
    if reason := why_unstable(plant, tuning, loops):
        scan = "" if period else " in continuous time"
        raise Refusal(f"the tuning is unstable{scan}, so it has no margin to measure: {reason}")
    return loops
