"""S, T and CS on a frequency grid, and their derivatives. Arrays are [row][column][case][frequency].

A change dC changes S by −SG dC S, T by the opposite, and CS by (I − CSG) dC S. A singular value with
vectors u and v changes by Re uᴴ dX v.
"""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from loopwright.design.linear.matrices import Complex, Real
from loopwright.design.tuning.optimal.matrix_stacks import identity, inverted, product

MS, MT, KS = range(3)  # the indices of S, T and CS, named after their peaks; CS is divided by `noise`


class Sensitivities:
    """The closed-loop functions S, T and CS. Only the first `count` of them are computed."""

    def __init__(self, plant: Complex, controller: Complex, noise: Real, count: int = 3) -> None:
        self.plant, self.controller, self.noise, self.count = plant, controller, noise, count
        self.direction, self.sensitivity = inverted(identity(plant) + product(plant, controller))

    @cached_property
    def functions(self) -> Complex:
        """[row][column][function][case][frequency]"""
        found = [self.sensitivity]
        if self.count > MT:
            found.append(identity(self.plant) - self.sensitivity)
        if self.count > KS:
            found.append(product(self.controller * (1 / self.noise[:, None, None, None]), self.sensitivity))
        return np.stack(found, axis=2)

    def singular(self, places: NDArray[np.intp]) -> tuple[Real, Complex, Complex]:
        """Return each singular value at these functions, cases and frequencies, as [place][order].

        With it come two vectors: its logarithm changes by Re Σ before[mv] · dC[mv][pv] · after[pv].
        """
        function, case, frequency = places
        left, sizes, right = np.linalg.svd(self.functions[:, :, function, case, frequency].transpose(2, 0, 1))
        sizes += 1e-300
        sensitivity = self.sensitivity[:, :, case, frequency].transpose(2, 0, 1)
        load_gain = sensitivity @ self.plant[:, :, case, frequency].transpose(2, 0, 1)
        rows = left.conj().mT
        before = rows @ load_gain
        before[function == MS] *= -1
        if (noisy := function == KS).any():
            controller = self.controller[:, :, 0, frequency[noisy]].transpose(2, 0, 1)
            weighted = rows[noisy] / self.noise
            before[noisy] = weighted - weighted @ controller @ load_gain[noisy]
        return sizes, before / np.maximum(sizes, 1e-100)[..., None], right.conj() @ sensitivity.mT
