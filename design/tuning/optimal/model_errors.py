"""Model errors: finds the corners of the error range at which a controller's peaks are highest.

A change dG changes S by −S dG CS, and CS by −CS dG CS. At one frequency, that shows which corner of each
element's errors raises a peak most.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
from numpy.typing import NDArray

from loopwright.design.linear.feedback import Feedback
from loopwright.design.linear.matrices import Complex, Real
from loopwright.design.tuning.options import DesignOptions
from loopwright.design.tuning.paired_plant import PairedPlant

_SIDES = np.array(list(product((1, -1), repeat=3)))  # of gain, lag and delay
_HIGHEST_GAIN = 2  # more gain, less lag, more delay
_ASCENT_STEPS = 4

Corner = NDArray[np.intp]  # for each element, a row of _SIDES


@dataclass(frozen=True, eq=False)
class ModelErrors:
    """How far each element may be wrong, either way."""

    model: Feedback
    sizes: Real  # [fraction of gain, fraction of lags, seconds of delay][pv][mv]
    alike: bool
    _models: dict[bytes, Feedback] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, paired: PairedPlant, options: DesignOptions) -> Self:
        """Take the larger of the stated errors and the plant file's `[uncertainty]`."""
        sizes = np.multiply.outer(list(options.errors.values()), np.ones((len(paired),) * 2))
        sizes[2] *= paired.matrix.delay
        for (i, pv), (j, mv) in product(enumerate(paired.pvs), enumerate(paired.mvs)):
            if not options.ignore_uncertainty and (own := paired.plant.uncertainty.get(pv, {}).get(mv)):
                figures = own.gain, own.lag, own.delay * paired.plant.unit_seconds
                sizes[:, i, j] = np.maximum(sizes[:, i, j], figures)
        return cls(paired.closed(()), sizes * (paired.matrix.gain != 0), options.alike)

    def __bool__(self) -> bool:
        return bool(self.sizes.any())

    def highest_gain_corner(self) -> list[Feedback]:
        return self._possible([self._uniform[_HIGHEST_GAIN]])

    def worst_corners(
        self, controller: Complex, scaled: Callable[[Feedback], Complex], noise: Real
    ) -> list[Feedback]:
        """Return the corners where all elements have equal errors; and unless `alike`, the worst others."""
        if self.alike:
            return self._possible(self._uniform)
        options = np.stack([scaled(model) for model in self._uniform])
        corners = {each.tobytes(): each for each in _ascend(scaled(self.model), options, controller, noise)}
        return self._possible([*self._uniform, *map(self._at, corners.values())])

    @cached_property
    def _uniform(self) -> list[Feedback]:
        return [self._at(np.full(self.sizes.shape[1:], n)) for n in range(len(_SIDES))]

    def _at(self, corner: Corner) -> Feedback:
        """Return the model at a corner. Equal models are one object, so that cases can be compared."""
        change = np.moveaxis(_SIDES[corner], -1, 0) * self.sizes + 0.0
        if change.tobytes() not in self._models:
            (gain, lag, delay), matrix = change, self.model.plant
            perturbed = replace(
                matrix,
                gain=matrix.gain * (1 + gain),
                lags=matrix.lags * np.maximum(1 + lag, 0.01),
                delay=np.maximum(matrix.delay + delay, 0.0),
            )
            self._models[change.tobytes()] = self.model.with_plant(perturbed)
        return self._models[change.tobytes()]

    def _possible(self, models: list[Feedback]) -> list[Feedback]:
        """Drop duplicates, and models that gained an integrator: no model error splits one into two."""
        return [each for each in dict.fromkeys(models) if each.integrators <= self.model.integrators]


def _ascend(nominal: Complex, options: Complex, controller: Complex, noise: Real) -> Iterator[Corner]:
    """Yield the corners that most raise the highest peaks of S, T and CS; and the one nearest to singular."""
    identity = np.eye(nominal.shape[-1])
    for name in ("ms", "mt", "ks"):
        plant, chosen = nominal, np.zeros(nominal.shape, np.intp)
        for step in range(_ASCENT_STEPS + 1):
            sensitivity = np.linalg.inv(identity + plant @ controller)
            effort = controller @ sensitivity
            function, before = {
                "ms": (sensitivity, -sensitivity),
                "mt": (identity - sensitivity, sensitivity),
                "ks": (effort / noise[:, None], -effort / noise[:, None]),
            }[name]
            left, sizes, right = np.linalg.svd(function)
            if step < _ASCENT_STEPS:
                weights = (left[:, :, :1].conj().mT @ before).mT * (effort @ right[:, :1].conj().mT).mT
                chosen = (weights * options).real.argmax(axis=0)
                plant = np.take_along_axis(options, chosen[None], axis=0)[0]
        height = np.pad(sizes[:, 0], 1)
        peak_indices = np.flatnonzero((height[1:-1] >= height[:-2]) & (height[1:-1] >= height[2:]))
        yield from chosen[peak_indices[np.argsort(-sizes[peak_indices, 0])[:3]]]
    yield (np.linalg.inv(nominal[0]).T * options[:, 0]).real.argmin(axis=0)
