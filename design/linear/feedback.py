"""A plant and a controller in feedback, with the loop broken at the controller outputs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from loopwright.config import Plant, Term
from loopwright.design.linear.controller import ControllerMatrix
from loopwright.design.linear.matrices import Complex, Indices, Real, rank
from loopwright.design.linear.response import (
    LEAST_DAMPING,
    TransferMatrix,
    integrator_count,
    unstable_pole_count,
)
from loopwright.design.linear.sampling import SampledMatrix

# Nyquist contour: s = CONTOUR · ω, just left of the imaginary axis, so undamped poles count as unstable.
CONTOUR = 1j - LEAST_DAMPING


@dataclass(frozen=True, eq=False)
class Feedback:
    """A set of loops, whose closed-loop poles are the zeros of det(I + CG).

    G leads from each loop's output to everything that the controller reads: the pvs, then the set points
    that cascades move. C leads back. With a scan period, the plant and those set points both follow one
    scan late.
    """

    names: tuple[str, ...]
    inner: Mapping[int, int]  # for the outer loop of each cascade, the loop whose set point it moves
    plant: TransferMatrix  # an outer loop's column is zero
    sampled: SampledMatrix | None
    controller: ControllerMatrix

    @classmethod
    def of(
        cls,
        plant: Plant,
        pairing: Mapping[str, str],
        terms: Iterable[Term],
        period: float | None = None,
        filters: Mapping[str, float] | None = None,
    ) -> Self:
        names = tuple(pairing)
        inner = {n: names.index(mv) for n, mv in enumerate(pairing.values()) if mv in pairing}
        matrix = TransferMatrix.of(plant, names, pairing.values())
        sampled = None if period is None else SampledMatrix.of(matrix, period)
        lags = [(filters or {}).get(name, 0.0) for name in names]
        return cls(names, inner, matrix, sampled, ControllerMatrix.of(terms, pairing, lags, period))

    def retuned(self, terms: Iterable[Term], pairing: Mapping[str, str]) -> Self:
        """The same loops with other gains."""
        controller = ControllerMatrix.of(terms, pairing, self.controller.filters.tolist(), self.period)
        return replace(self, controller=controller)

    def with_plant(self, plant: TransferMatrix) -> Self:
        """The same controller on another plant."""
        sampled = SampledMatrix.of(plant, self.period) if self.period else None
        return replace(self, plant=plant, sampled=sampled)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def period(self) -> float | None:
        return self.controller.period

    def chain(self, loop: int) -> list[int]:
        """A loop, and the inner loops that it acts through."""
        return [loop, *self.chain(self.inner[loop])] if loop in self.inner else [loop]

    def working(self, automatic: Iterable[int]) -> tuple[int, ...]:
        """Return those `automatic` loops that can control: an outer loop needs its inner loop in auto too."""
        chosen = set(automatic)
        return tuple(loop for loop in sorted(chosen) if chosen.issuperset(self.chain(loop)))

    def part(self, loops: Indices) -> Self:
        """Return only these loops, with the others in manual: their mvs held and their errors ignored."""
        return type(self)(
            tuple(self.names[loop] for loop in loops),
            {n: loops.index(self.inner[loop]) for n, loop in enumerate(loops) if loop in self.inner},
            self.plant.part(loops, loops),
            self.sampled and self.sampled.part(loops, loops),
            self.controller.part(loops),
        )

    @cached_property
    def integrators(self) -> int:
        """The number of open-loop poles at the origin.

        Where Ki is rank deficient, a combination of the integral terms never moves, and is not counted.
        """
        return integrator_count(self.plant) + rank(self.controller.settings["ki"])

    @cached_property
    def unstable_poles(self) -> int:
        return unstable_pole_count(self.plant)

    @cached_property
    def time_constants(self) -> Real:
        scan = [self.period] if self.period else []
        times = np.concatenate([self.plant.time_constants, self.controller.time_constants, scan])
        return times if times.size else np.ones(1)

    @cached_property
    def delays(self) -> tuple[Real, Real]:
        """The dead times of C and of G."""
        inner = list(self.inner.values())
        controller, plant = self.controller.delay, (self.sampled or self.plant).delay
        if inner:
            controller = np.hstack([controller, controller[:, inner]])
            plant = np.vstack([plant, np.zeros((len(inner), len(self)))])
        return controller, plant + (self.period or 0.0)

    def undelayed(self, s: Complex) -> tuple[Complex, Complex]:
        """C and G without their dead times: the same magnitudes, with phases that turn slowly."""
        controller, plant = self.controller.undelayed(s), (self.sampled or self.plant).undelayed(s)
        if not self.inner:
            return controller, plant
        setpoints = self.controller.undelayed(s, from_setpoint=True)[..., list(self.inner.values())]
        moved = np.broadcast_to(np.eye(len(self))[list(self.inner)], setpoints.mT.shape)
        return np.concatenate([controller, -setpoints], axis=-1), np.concatenate([plant, moved], axis=-2)

    def __call__(self, s: Complex) -> tuple[Complex, Complex]:
        """Return C and G. Dead times use only the imaginary part of `s`, so they never change a magnitude."""
        responses = self.undelayed(s)
        for side, delay in self._present_delays:
            np.multiply(responses[side], np.exp(s.imag[..., None, None] * delay), out=responses[side])
        return responses

    @cached_property
    def _present_delays(self) -> list[tuple[int, Complex]]:
        """0 for C or 1 for G, if it has dead times, and −j times those."""
        return [(side, -1j * delay) for side, delay in enumerate(self.delays) if delay.any()]

    def envelope(self, omega: Real) -> Real:
        """|C| |G|, element by element: a bound on the loop's gain, whatever the dead times."""
        controller, plant = self.undelayed(CONTOUR * omega)
        return np.asarray(np.abs(controller) @ np.abs(plant))
