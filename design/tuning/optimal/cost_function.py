"""The cost and the limits of a problem, sampled on one frequency grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.matrices import Complex, Real
from loopwright.design.tuning.optimal.gain_basis import GainBasis
from loopwright.design.tuning.optimal.matrix_stacks import stacked
from loopwright.design.tuning.optimal.objective import Cost
from loopwright.design.tuning.optimal.problem import Case, TuningProblem
from loopwright.design.tuning.optimal.sensitivities import KS, MS, MT, Sensitivities

_LOWEST_S = 0.3  # at the grid's lowest frequency, so that no pole can drift to the origin
_HIGHEST_T = 0.4  # at its highest, so that the gain of a loop with no lag still falls below 1
_NO_LIMIT = 1e6


@dataclass(frozen=True, eq=False)
class CaseGroup:
    """Cases with equally many loops in auto, whose loops are closed in one array operation."""

    cases: Sequence[Case]
    loops: NDArray[np.intp]  # [case][loop]
    plants: Complex  # [pv][mv][case][frequency]
    limits: Real  # [function][case][frequency]

    def closed(self, controller: Complex, noise: Real) -> Sensitivities:
        all_auto = len(self.plants) == len(controller)
        part = controller[:, :, None] if all_auto else _part(controller, self.loops)
        return Sensitivities(self.plants, part, noise, len(self.limits))


class CostFunction:
    """The plants, costs and limits on a grid. The first group begins with the operating points.

    `margins` are factors on the limits. `subsets` replace the problem's own cases with loops in manual.
    """

    def __init__(
        self,
        problem: TuningProblem,
        basis: GainBasis,
        omega: Real,
        margins: Real | float = 1.0,
        subsets: Sequence[Case] = (),
    ) -> None:
        cases = [*problem.cases[: len(problem.points)], *subsets] if subsets else problem.cases
        self.problem, self.basis, self.omega = problem, basis, omega
        self.unit_responses = basis.unit_responses(omega)
        models = dict.fromkeys(case.model for case in cases)
        self._plants = {model: stacked(problem.scaled(model, omega)) for model in models}
        aims = np.minimum(list(problem.limits.values()), _NO_LIMIT) * margins
        aims = aims if np.isfinite(problem.noise).any() else aims[:KS]
        in_manual = np.array([min(problem.ms_in_manual, _NO_LIMIT)])
        sizes = sorted({len(case.loops) for case in cases}, reverse=True)
        self.groups = [
            self._group([case for case in cases if len(case.loops) == size], in_manual if n else aims)
            for n, size in enumerate(sizes)
        ]

    @cached_property
    def costs(self) -> list[Cost]:
        return [Cost(self.problem, point, self.basis, self.omega) for point in self.problem.points]

    def _group(self, cases: Sequence[Case], aims: Real) -> CaseGroup:
        loops = np.array([case.loops for case in cases])
        parts = [_part(self._plants[case.model], own[None]) for case, own in zip(cases, loops, strict=True)]
        limits = aims[:, None, None] * np.ones((len(cases), len(self.omega)))
        limits[MS, :, 0] = _LOWEST_S
        if cases[0].is_all_auto:
            # Integral action fixes T and CS at steady state. A limit below that would only loosen the others.
            limits[MT] = np.maximum(limits[MT], 1 + 1e-7)
            for n, case in enumerate(cases if len(aims) > KS else ()):
                room, steady = self.problem.noise_factor(case.model), self.problem.steady_noise(case.model)
                limits[KS, n] = max(aims[KS] * room, 1.002 * steady)
            limits[MT, [_has_feedthrough(case.model) for case in cases], -1] = _HIGHEST_T
        return CaseGroup(cases, loops, np.concatenate(parts, axis=2), limits)


def _has_feedthrough(model: Feedback) -> bool:
    plant = model.plant
    poles = np.count_nonzero(plant.lags, axis=0) + plant.integrators
    return not model.period and bool(plant.gain[poles == np.count_nonzero(plant.leads, axis=0)].any())


def _part(stack: Complex, loops: NDArray[np.intp]) -> Complex:
    return np.ascontiguousarray(stack[loops.T[:, None], loops.T])
