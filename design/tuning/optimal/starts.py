"""Stable starting points for the search: SIMC loop by loop, detuned until the verifier accepts it."""

from collections.abc import Iterable, Iterator

import numpy as np

from loopwright.design.linear.matrices import Real
from loopwright.design.pairing.interaction import steady_gain
from loopwright.design.tuning.optimal.gain_basis import KI, KP, GainBasis
from loopwright.design.tuning.optimal.problem import TuningProblem
from loopwright.design.tuning.paired_plant import PairedPlant

_DETUNINGS = 3 * 4.0 ** np.arange(5)
_MAX_LOOPS_STAGGERED = 6


def starts(problem: TuningProblem, basis: GainBasis) -> Iterator[Real]:
    """Yield several starts. Local optima differ in which loops are fast, so the starts do too."""
    paired = problem.paired
    if uncertain_signs(problem, paired_only=True) or (problem.keeps_integrity and lacks_integrity(paired)):
        return
    own = response_times(paired)
    patterns = [own]
    if len(own) > 1:
        order = np.argsort(np.argsort(own, kind="stable")) / (len(own) - 1)
        spread = 6.0 ** min(len(own) - 1, 3)
        patterns.append(np.full(len(own), own.max() * (1 if own.max() > 1.5 * own.min() else 4)))
        if len(own) <= _MAX_LOOPS_STAGGERED:
            patterns += [np.maximum(own, own.min() * spread ** (1 - order)), own * spread**order]
    for times in patterns:
        yield from first_stable(problem, basis, (_simc(paired, times * factor) for factor in _DETUNINGS))


def decoupled_start(problem: TuningProblem, basis: GainBasis) -> Iterator[Real]:
    """Yield SIMC loops behind a static decoupler, if they can be made stable."""
    paired = problem.paired
    gain = paired.scaled(steady_gain(paired.matrix))
    decoupler, times = np.linalg.pinv(gain) * np.diag(gain), response_times(paired)
    if (np.diag(decoupler) > 0).all():
        detuned = (decoupler @ _simc(paired, np.full(len(times), times.max() * each)) for each in _DETUNINGS)
        yield from first_stable(problem, basis, detuned)


def first_stable(problem: TuningProblem, basis: GainBasis, candidates: Iterable[Real]) -> Iterator[Real]:
    for gains in candidates:
        if problem.is_stable(basis.to_terms(gains)):
            yield gains
            return


def response_times(paired: PairedPlant) -> Real:
    """Return each loop's dead time, including the scan's, but no less than a small part of its lag."""
    elements = paired.diagonal()
    floors = [paired.time_scale(n, n, each) / (50 if each.delay else 10) for n, each in enumerate(elements)]
    return np.maximum([each.delay + paired.scan_delay for each in elements], floors)


def uncertain_signs(problem: TuningProblem, *, paired_only: bool) -> dict[tuple[str, str], float]:
    """Return the gain errors of 100% or more, by mv and pv. The sign of such a gain is unknown."""
    paired = problem.paired
    errors = np.max([np.zeros((len(paired),) * 2), *(each.sizes[0] for each in problem.errors)], axis=0)
    uncertain = np.argwhere(errors >= 1)
    return {(paired.mvs[j], paired.pvs[i]): errors[i, j] for i, j in uncertain if i == j or not paired_only}


def lacks_integrity(paired: PairedPlant) -> bool:
    """Whether K has a negative principal minor, so that no decentralized gains can have integrity."""
    return not paired.matrix.integrating_rows.any() and paired.measures.integrity is False


def _simc(paired: PairedPlant, times: Real) -> Real:
    gains = np.zeros((3, len(paired), len(paired)))
    for n, time in enumerate(times):
        element = paired.element(n, n)
        gain = element.gain * paired.mv_scales[n] / paired.pv_scales[n]
        kp, ki = (1, 1 / (6 * time)) if element.integrates else (element.a1, max(1, element.a1 / (6 * time)))
        gains[[KP, KI], n, n] = np.array([kp, ki]) / (gain * time)
    return gains
