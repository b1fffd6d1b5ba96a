"""How strongly the loops of one pairing are coupled, and the controller structure that suggests.

Equivalent transfer functions, as they are: unlike the tuning rules, this keeps changes for the better.
"""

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
from loopwright.design.pairing.over_frequency import (
    MU_AND_UNSTABLE_POLES,
    FrequencyAnalysis,
    analyze_frequency,
    paired_matrix,
)
from loopwright.design.pairing.ranking import Pairing, Pairings

_MOST_LOOPS_IN_FULL = 12


@dataclass(frozen=True)
class Equivalent:
    """An element with the other loops closed: gain · exp(−delay·s) / (a2·s² + a1·s + 1), in seconds.

    The gain is k/λ; a1 and the delay are the element's times γ, the RARTA (Shen, Cai and Li, 2010).
    """

    output: str
    input: str
    gain: float
    integrates: bool  # over s as well
    a1: float | None = None  # the times are None where γ is missing or not above 0
    a2: float | None = None
    delay: float | None = None
    reduced: bool = False  # the element had to be reduced to this order first


def equivalents(
    matrix: TransferMatrix, pairing: Mapping[str, str], relative: Real, slowing: Real | None
) -> Iterator[Equivalent]:
    """Of each element whose λ is not 0; on a large plant, only of the paired ones."""
    pvs, mvs = list(pairing), list(pairing.values())
    shown = (relative != 0) & (np.eye(len(pvs), dtype=bool) | (len(pvs) <= _MOST_LOOPS_IN_FULL))
    for i, j in np.argwhere(shown & (matrix.integrators <= 1)).tolist():
        known = (pvs[i], mvs[j], float(matrix.gain[i, j] / relative[i, j]), bool(matrix.integrators[i, j]))
        if slowing is None or not slowing[i, j] > 0:
            yield Equivalent(*known)
        else:
            seen = equivalent(reduced(matrix, i, j, order=2), float(relative[i, j]), float(slowing[i, j]))
            yield Equivalent(*known, seen.a1, seen.a2, seen.delay, not seen.exact)


EPSILON = 0.15


@dataclass(frozen=True, eq=False)
class Coupling:
    """Matrices are in the pairing's order. Where a measure is None, `not_applicable` says why."""

    pairing: Pairing
    interaction_index: Real
    index_from: Literal["rnga", "rga"]
    epsilon: float
    structure: Literal["decentralized", "sparse", "full"]
    cross_terms: tuple[tuple[str, str], ...]  # the pv and the mv of each that the index keeps
    equivalents: tuple[Equivalent, ...]
    steady_mu: float | None  # μ(E(0)). Below 1, loops with integral action can be tuned one at a time
    dominant_rows: bool  # at every frequency of `curves`; without those, in the steady state
    dominant_columns: bool
    curves: FrequencyAnalysis | None
    not_applicable: dict[str, str]


def analyze_pairing(plant: Plant, pairing: Mapping[str, str], *, epsilon: float = EPSILON) -> Coupling:
    """Judge any pairing, admissible or not. Raises Refusal if its gains are singular.

    The structure keeps the term from pv j to mv i where χᵢⱼ ≥ `epsilon`: 0 is full, and 1 decentralized.

    >>> from loopwright.config import load_plant
    >>> coupling = analyze_pairing(load_plant("ogunnaike-ray"), {"y1": "u1", "y2": "u2", "y3": "u3"})
    >>> coupling.structure, coupling.cross_terms
    ('sparse', (('y2', 'u1'), ('y1', 'u2'), ('y1', 'u3')))
    """
    if not 0 <= epsilon <= 1:
        raise InputError(f"epsilon must be from 0 to 1, not {epsilon:g}")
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
            "an equivalent transfer function has no lag or delay where its RARTA is ≤ 0"
        )
    if (matrix.integrators > 1).any():
        reasons["equivalents"] = "an element that integrates twice has no equivalent transfer function"
    if unstable:
        reasons["steady_mu"] = MU_AND_UNSTABLE_POLES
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
        pairings.judge(tuple(range(len(gain)))),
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
