"""A plant and a controller closed at each frequency of a grid. LAPACK is slow on stacks of tiny matrices."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from loopwright.design.matrices import Complex, Real, largest_singular_value


class Closed:
    """The functions are named by their peaks: "ms", "mt", and "ks", which is over the noise allowed."""

    def __init__(self, plant: Complex, controller: Complex, noise: Real) -> None:
        self.plant, self.controller, self.noise = plant, controller, noise[:, None]
        self.identity = np.eye(plant.shape[-1])
        self.direction, self.sensitivity = _inverted(self.identity + _product(plant, controller))

    @cached_property
    def load_gain(self) -> Complex:
        return _product(self.sensitivity, self.plant)

    def function(self, name: str, at: NDArray[np.intp] | slice = slice(None)) -> Complex:
        if name == "ks":
            return np.asarray(_product(self.controller[at], self.sensitivity[at]) / self.noise)
        return self.sensitivity[at] if name == "ms" else self.identity - self.sensitivity[at]

    def height(self, name: str, ignored: Real | float = 0.0) -> Real:
        """σ̄ of the function. Where it is below `ignored`, an upper bound that is below it too may do."""
        function = self.function(name)
        rows = (function.real**2 + function.imag**2).sum(axis=-1)
        if function.shape[-1] > 2:
            size = np.abs(function)
            bound = np.sqrt(
                np.minimum(rows.sum(axis=1), size.sum(axis=1).max(axis=1) * size.sum(axis=2).max(axis=1))
            )
            if (high := bound > ignored).any():
                bound[high] = largest_singular_value(function[high])
            return np.asarray(bound)
        if function.shape[-1] == 1:
            return np.asarray(np.sqrt(rows[:, 0]))
        between = np.abs((function[:, 0] * function[:, 1].conj()).sum(axis=-1))
        return np.asarray(np.sqrt(rows.mean(axis=1) + np.hypot((rows[:, 0] - rows[:, 1]) / 2, between)))

    def lever(self, name: str, at: NDArray[np.intp]) -> Complex:
        """The function changes by this, times dC S."""
        load_gain = self.sensitivity[at] @ self.plant[at]
        if name == "ks":
            return np.asarray((self.identity - self.controller[at] @ load_gain) / self.noise)
        return np.asarray(-load_gain if name == "ms" else load_gain)

    def directions(self, name: str, at: NDArray[np.intp]) -> tuple[Complex, Real, Complex]:
        distinct, back = np.unique(at, return_inverse=True)
        left, sizes, right = np.linalg.svd(self.function(name, distinct))
        return left[back], sizes[back], right[back]


def _inverted(matrices: Complex) -> tuple[Complex, Complex]:
    """The direction of each determinant, and each inverse."""
    if matrices.shape[-1] > 2:
        return np.linalg.slogdet(matrices).sign, np.asarray(np.linalg.inv(matrices))
    if matrices.shape[-1] == 1:
        return np.sign(matrices[:, 0, 0]), 1 / matrices
    determinant = matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] * matrices[:, 1, 0]
    return np.sign(determinant), matrices[:, ::-1, ::-1].mT * [[1, -1], [-1, 1]] / determinant[:, None, None]


def _product(first: Complex, second: Complex) -> Complex:
    if first.shape[-1] > 3:
        return np.asarray(first @ second)
    return np.asarray(sum(first[:, :, k, None] * second[:, None, k] for k in range(first.shape[-1])))
