"""Stable gains to begin from: SIMC loop by loop, slowed until the verifier accepts them."""

from collections.abc import Iterable, Iterator

import numpy as np

from loopwright.design.linear.matrices import Real
from loopwright.design.pairing.interaction import steady_gain
from loopwright.design.pairing.ranking import Pairings
from loopwright.design.tuning.optimal.gain_basis import KI, KP, GainBasis
from loopwright.design.tuning.optimal.problem import TuningProblem
from loopwright.design.tuning.paired import PairedPlant

_TAU_FACTORS = 3 * 4.0 ** np.arange(5)
_MAX_LOOPS_STAGGERED = 6


def starts(problem: TuningProblem, basis: GainBasis) -> Iterator[Real]:
    """Optima differ in which loops are fast, so the starts do."""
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
        yield from first_stable(problem, basis, (_simc(paired, times * factor) for factor in _TAU_FACTORS))


def decoupled_start(problem: TuningProblem, basis: GainBasis) -> Iterator[Real]:
    """The same loops behind the inverse of the steady gain."""
    paired = problem.paired
    gain = steady_gain(paired.matrix) * paired.mv_scales / paired.pv_scales[:, None]
    decoupler, times = np.linalg.pinv(gain) * np.diag(gain), response_times(paired)
    if (np.diag(decoupler) > 0).all():
        slowed = (decoupler @ _simc(paired, np.full(len(times), times.max() * each)) for each in _TAU_FACTORS)
        yield from first_stable(problem, basis, slowed)


def first_stable(problem: TuningProblem, basis: GainBasis, candidates: Iterable[Real]) -> Iterator[Real]:
    for gains in candidates:
        if problem.is_stable(basis.to_terms(gains)):
            yield gains
            return


def response_times(paired: PairedPlant) -> Real:
    """For each loop, its dead time with the scan's; but no less than a small part of its lag."""
    elements = [paired.element(n, n) for n in range(len(paired))]
    return np.array(
        [
            max(each.delay + paired.scan_delay, paired.time_scale(n, n, each) / (50 if each.delay else 10))
            for n, each in enumerate(elements)
        ]
    )


def uncertain_signs(problem: TuningProblem, *, paired_only: bool) -> dict[tuple[str, str], float]:
    """The mv and the pv of each element whose gain may be out by all of itself, with that error."""
    paired = problem.paired
    errors = np.max([np.zeros((len(paired),) * 2), *(each.sizes[0] for each in problem.errors)], axis=0)
    uncertain = np.argwhere(errors >= 1)
    return {(paired.mvs[j], paired.pvs[i]): errors[i, j] for i, j in uncertain if i == j or not paired_only}


def lacks_integrity(paired: PairedPlant) -> bool:
    """A negative principal minor of K leaves no decentralized gains with integrity."""
    if paired.matrix.integrating_rows.any():
        return False
    pairings = Pairings(steady_gain(paired.matrix), paired.pvs, paired.mvs)
    return pairings.judge(tuple(range(len(paired)))).integrity is False


def _simc(paired: PairedPlant, times: Real) -> Real:
    gains = np.zeros((3, len(paired), len(paired)))
    for n, time in enumerate(times):
        element = paired.element(n, n)
        gain = element.gain * paired.mv_scales[n] / paired.pv_scales[n]
        if element.integrates:
            gains[[KP, KI], n, n] = np.array([1, 1 / (6 * time)]) / (gain * time)
        else:
            gains[[KP, KI], n, n] = np.array([element.a1, max(1, element.a1 / (6 * time))]) / (gain * time)
    return gains
