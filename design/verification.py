"""The verdict on a tuning: stability, integrity and the sensitivity peaks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from loopwright.config import InputError, Plant, Refusal, Tuning
from loopwright.config.errors import suggest
from loopwright.design.feedback import Feedback
from loopwright.design.integrity import MOST_LOOPS_EXHAUSTED, integrity, suspects
from loopwright.design.matrices import Real
from loopwright.design.peaks import sensitivity_peaks
from loopwright.design.poles import unstable_pole_count
from loopwright.design.response import TransferMatrix
from loopwright.design.stability import instability

GAIN_ONLY = "the model has only gains, so there are no dynamics to judge; add its lags and dead times"
_OUT_OF_REACH = "the plant has an unstable pole that these loops cannot both see and move"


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
    if loops.plant.is_gain_only and loops.plant.gain.any():
        raise Refusal(GAIN_ONLY)
    whole = TransferMatrix.of(plant) if _leaves_signals_out(plant, tuning) else None
    notes = () if whole is None else _left_to_themselves(plant, tuning, whole)
    reason = instability(loops) if _reaches_unstable_poles(plant, tuning, whole, loops) else _OUT_OF_REACH
    if reason:
        return Verdict(False, period=period, reason=reason, suspects=suspects(loops), notes=notes)
    kept = integrity(loops, most_exhausted)
    return Verdict(
        True,
        kept.fails_in_manual is None,
        *sensitivity_peaks(loops, *_scales(plant, tuning)),
        period=period,
        fails_in_manual=kept.fails_in_manual or (),
        integrity_sampled=kept.sample is not None,
        notes=(*notes, kept.sample) if kept.sample else notes,
    )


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
    if period is not None and not 1e-6 <= period <= 1e7:
        raise InputError(f"the period must be from 1e-6 to 1e7 seconds, not {period:g}")


def _scales(plant: Plant, tuning: Tuning) -> tuple[Real, Real]:
    pvs = [plant.outputs[loop.pv].effective_scale for loop in tuning.loops]
    mvs = [math.inf if loop.cascade else plant.inputs[loop.mv].effective_scale for loop in tuning.loops]
    return np.array(pvs), np.array(mvs)


def _leaves_signals_out(plant: Plant, tuning: Tuning) -> bool:
    return bool(plant.outputs.keys() - tuning.pairing or plant.inputs.keys() - tuning.pairing.values())


def _reaches_unstable_poles(
    plant: Plant, tuning: Tuning, whole: TransferMatrix | None, loops: Feedback
) -> bool:
    """Whether each unstable pole that the mvs excite, or the pvs show, is inside the loops."""
    if whole is None or not whole.unstable_lags.any():
        return True
    seen = TransferMatrix.of(plant, outputs=tuning.pairing)
    excited = TransferMatrix.of(plant, inputs=tuning.pairing.values())
    return max(unstable_pole_count(seen), unstable_pole_count(excited)) <= loops.unstable_poles


def _left_to_themselves(plant: Plant, tuning: Tuning, whole: TransferMatrix) -> tuple[str, ...]:
    restless = whole.integrating_rows | whole.unstable_rows
    return tuple(
        f'"{name}" does not settle by itself and has no loop; the verdict does not cover it'
        for name, drifts in zip(plant.outputs, restless, strict=True)
        if drifts and name not in tuning.pairing
    )
