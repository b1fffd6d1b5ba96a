"""`analyze_pairing`: how strongly the loops of one pairing interact, and which cross terms that suggests."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from loopwright.config import InputError, Plant, Refusal
from loopwright.design.linear.dominance import gershgorin_radii, mu_upper_bound, relative_interaction
from loopwright.design.linear.matrices import Real
from loopwright.design.linear.reduction import equivalent, reduced
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.pairing.directions import scaling
from loopwright.design.pairing.interaction import interaction_index, over_rga, rnga, steady_gain
from loopwright.design.pairing.over_frequency import FrequencyAnalysis, analyze_frequency, paired_matrix
from loopwright.design.pairing.ranking import Pairing, Pairings

EPSILON = 0.15  # the default interaction index from which a cross term is suggested
_MAX_LOOPS_IN_FULL = 12


@dataclass(frozen=True)
class Equivalent:
    """An equivalent transfer function: an element with the other loops closed (Shen, Cai and Li, 2010).

    It is gain · exp(−delay·s) / (a2·s² + a1·s + 1). The factor γ is the RNGA over the RGA (the RARTA). The
    three times are None where γ does not exist or is not positive.
    """

    output: str
    """The element's output."""
    input: str
    """The element's input."""
    gain: float
    """The element's gain over its relative gain, in engineering units; per second if it integrates."""
    integrates: bool
    """Whether there is also a factor 1/s."""
    a1: float | None = None
    """The element's a1 times γ, in seconds."""
    a2: float | None = None
    """The element's a2, in seconds squared."""
    delay: float | None = None
    """The element's dead time times γ, in seconds."""
    reduced: bool = False
    """Whether the element first had to be approximated by one of second order."""


def equivalents(
    matrix: TransferMatrix, pairing: Mapping[str, str], relative: Real, slowing: Real | None
) -> Iterator[Equivalent]:
    """Yield one for each element whose λ is not 0; on a large plant, only for the paired elements.

    Unlike the tuning rules, this keeps a change that makes an element easier to control.
    """
    pvs, mvs = list(pairing), list(pairing.values())
    shown = (relative != 0) & (np.eye(len(pvs), dtype=bool) | (len(pvs) <= _MAX_LOOPS_IN_FULL))
    for i, j in np.argwhere(shown & (matrix.integrators <= 1)).tolist():
        known = (pvs[i], mvs[j], float(matrix.gain[i, j] / relative[i, j]), bool(matrix.integrators[i, j]))
        if slowing is None or not slowing[i, j] > 0:
            yield Equivalent(*known)
        else:
            seen = equivalent(reduced(matrix, i, j, order=2), float(relative[i, j]), float(slowing[i, j]))
            yield Equivalent(*known, seen.a1, seen.a2, seen.delay, not seen.exact)


@dataclass(frozen=True, eq=False)
class Coupling:
    """The interaction between the loops of one pairing: the result of ``analyze_pairing``.

    Matrices are in the pairing's order. Where a measure is None, ``not_applicable`` says why.
    """

    pairing: Pairing
    """The pairing, with its steady-state measures."""
    interaction_index: Real
    """Each relative gain's size against the paired one in its row, from 0 to 1 (inverted where above 1)."""
    index_from: Literal["rnga", "rga"]
    """The array from which the interaction index was computed."""
    epsilon: float
    """The interaction index from which a cross term is suggested."""
    structure: Literal["decentralized", "sparse", "full"]
    """The controller structure that the interaction index suggests."""
    cross_terms: tuple[tuple[str, str], ...]
    """The pv and the mv of each suggested cross term."""
    equivalents: tuple[Equivalent, ...]
    """The elements with the other loops closed. Above 12 loops, only the paired elements."""
    steady_mu: float | None
    """μ(E(0)), the steady-state μ interaction measure. Below 1, the loops can be tuned one at a time."""
    dominant_rows: bool
    """Whether the scaled plant is row dominant at every frequency of ``curves``, or else in steady state."""
    dominant_columns: bool
    """The same for column dominance."""
    curves: FrequencyAnalysis | None
    """The interaction measures over frequency."""
    not_applicable: dict[str, str]
    """For each measure that does not apply, the reason."""


def check_epsilon(epsilon: float) -> None:
    if not 0 <= epsilon <= 1:
        raise InputError(f"epsilon must be from 0 to 1, not {epsilon:g}")


def analyze_pairing(plant: Plant, pairing: Mapping[str, str], *, epsilon: float = EPSILON) -> Coupling:
    """Measure the interaction of any pairing, admissible or not, and suggest a controller structure.

    Parameters
    ----------
    plant
        The plant.
    pairing
        The input paired with each output.
    epsilon
        The cross term from pv j to mv i is suggested where the interaction index χᵢⱼ reaches this. 0 gives
        a full controller, and 1 a decentralized one.

    Returns
    -------
    Coupling
        The measures and the suggested structure.

    Raises
    ------
    InputError
        If the pairing does not fit the plant, or ``epsilon`` is not from 0 to 1.
    Refusal
        If the gain matrix of the paired signals is singular.

    Examples
    --------
    >>> from loopwright.config import load_plant
    >>> coupling = analyze_pairing(load_plant("ogunnaike-ray"), {"y1": "u1", "y2": "u2", "y3": "u3"})
    >>> coupling.structure, coupling.cross_terms
    ('sparse', (('y2', 'u1'), ('y1', 'u2'), ('y1', 'u3')))
    """
    check_epsilon(epsilon)
    matrix, pvs, mvs = paired_matrix(plant, pairing), tuple(pairing), tuple(pairing.values())
    gain, unstable, reasons = steady_gain(matrix), matrix.unstable_lags.any(), {}
    pairings = Pairings(gain, pvs, mvs, stable=not unstable)
    try:
        normalised = rnga(matrix, (pvs, mvs))
        slowing = over_rga(normalised, pairings.relative)
    except Refusal as reason:
        normalised, slowing = pairings.relative, None
        reasons["equivalent_times"] = str(reason)
    seen = tuple(equivalents(matrix, pairing, pairings.relative, slowing))
    if slowing is not None and any(each.a1 is None for each in seen):
        reasons["equivalent_times"] = (
            "a loop has an equivalent lag and dead time only if its RARTA (RNGA over RGA) is positive"
        )
    if (matrix.integrators > 1).any():
        reasons["equivalents"] = "an element that integrates twice has no equivalent transfer function"
    if unstable:
        reasons["steady_mu"] = "the μ interaction measure is given only for plants without unstable poles"
    try:
        curves = analyze_frequency(plant, pairing)
    except Refusal as reason:
        curves, reasons["curves"] = None, str(reason)

    index = interaction_index(normalised)
    others = ~np.eye(len(gain), dtype=bool)
    kept = others & (index >= epsilon) & (pairings.relative.T != 0) & (epsilon < 1)
    response = curves.response if curves else gain * scaling(plant, pvs, mvs)
    centres = np.abs(np.linalg.diagonal(response))
    return Coupling(
        pairings.assess(tuple(range(len(gain)))),
        index,
        "rga" if slowing is None else "rnga",
        epsilon,
        "decentralized" if not kept.any() else "full" if kept[others].all() else "sparse",
        tuple((pvs[j], mvs[i]) for i, j in np.argwhere(kept)),
        seen,
        None if unstable else float(mu_upper_bound(relative_interaction(gain))),
        bool((gershgorin_radii(response, "rows") < centres).all()),
        bool((gershgorin_radii(response, "columns") < centres).all()),
        curves,
        reasons,
    )
