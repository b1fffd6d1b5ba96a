"""`analyze_frequency`: singular values, the dynamic RGA, diagonal dominance and μ over frequency."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from loopwright.config import InputError, Plant, Refusal
from loopwright.config.errors import suggest
from loopwright.design.linear.dominance import gershgorin_radii, mu_upper_bound, relative_interaction
from loopwright.design.linear.frequencies import checked_frequencies, corner_band, log_grid, phase_crossover
from loopwright.design.linear.matrices import Complex, Real
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.pairing.directions import scaling
from loopwright.design.pairing.interaction import dynamic_rga


def paired_matrix(plant: Plant, pairing: Mapping[str, str]) -> TransferMatrix:
    """Check a pairing against the plant, and return the model with the paired elements on the diagonal."""
    if not pairing:
        raise InputError("the pairing must have at least one pair")
    for names, group in ((pairing, "outputs"), (pairing.values(), "inputs")):
        for name in names:
            if name not in (known := getattr(plant, group)):
                raise InputError(f'"{name}" is not among the plant\'s {group}; {suggest(name, known)}')
    if len(set(pairing.values())) < len(pairing):
        raise InputError("the pairing uses one input for two outputs; give each output its own")
    return TransferMatrix.of(plant, pairing, pairing.values())


@dataclass(frozen=True, eq=False)
class FrequencyAnalysis:
    """Interaction measures over frequency: the result of ``analyze_frequency``.

    Arrays are indexed [frequency], then [loop] or [loop's output][loop's input]. Loops are in the order of
    ``pairing``, so the paired elements are on the diagonal. Each measure is computed on first use.
    """

    pairing: dict[str, str]
    """The input paired with each output."""
    omega: Real
    """The frequencies, in radians a second."""
    response: Complex
    """G(jω), with every signal divided by its scale."""
    has_unstable_poles: bool
    """Whether the paired part of the plant is unstable in open loop."""

    @cached_property
    def singular_values(self) -> Real:
        """The singular values of ``response``, largest first."""
        return np.asarray(np.linalg.svdvals(self.response))

    @cached_property
    def rga(self) -> Complex:
        """The dynamic RGA, G ∘ G⁻ᵀ. NaN where G is singular."""
        return dynamic_rga(self.response)

    @property
    def rga_number(self) -> Real:
        """The sum of the magnitudes of Λ − I. It is near 0 where the loops hardly interact."""
        return np.asarray(np.abs(self.rga - np.eye(len(self.pairing))).sum(axis=(1, 2)))

    @property
    def centres(self) -> Complex:
        """The paired elements: the Nyquist curves that the Gershgorin bands follow."""
        return np.asarray(np.linalg.diagonal(self.response))

    @property
    def row_radii(self) -> Real:
        """The radii of the Gershgorin bands, by rows."""
        return gershgorin_radii(self.response, "rows")

    @property
    def column_radii(self) -> Real:
        """The radii of the Gershgorin bands, by columns."""
        return gershgorin_radii(self.response, "columns")

    @property
    def row_dominance(self) -> Real:
        """The row radius over the paired element's magnitude. Below 1, that element dominates its row."""
        return self._over_centres(self.row_radii)

    @property
    def column_dominance(self) -> Real:
        """The same as ``row_dominance``, by columns."""
        return self._over_centres(self.column_radii)

    @cached_property
    def mu_limit(self) -> Real | None:
        """The μ interaction bound, 1/μ(E) with E = (G − Ḡ)Ḡ⁻¹ (Grosdidier and Morari, 1986).

        Loops that are stable alone, and each keep their complementary sensitivity below this, are stable
        together. None for a plant with unstable poles.
        """
        if self.has_unstable_poles:
            return None
        steps = int(np.clip(20_000 // len(self.pairing) ** 2, 0, 40))
        with np.errstate(divide="ignore"):
            return 1 / mu_upper_bound(relative_interaction(self.response), steps=steps)

    def _over_centres(self, radii: Real) -> Real:
        sizes = np.abs(self.centres)
        return np.asarray(np.divide(radii, sizes, out=np.full_like(radii, np.inf), where=sizes > 0))


def analyze_frequency(
    plant: Plant, pairing: Mapping[str, str], omega: ArrayLike | None = None
) -> FrequencyAnalysis:
    """Compute the singular values, dynamic RGA, dominance and μ of a paired plant over frequency.

    Parameters
    ----------
    plant
        The plant.
    pairing
        The input paired with each output.
    omega
        The frequencies, in radians a second. By default they run from well below the slowest element to
        beyond any achievable bandwidth.

    Returns
    -------
    FrequencyAnalysis
        The curves, in scaled signals.

    Raises
    ------
    InputError
        If the pairing does not fit the plant, or a frequency is not finite and positive.
    Refusal
        If the model has only gains.

    Examples
    --------
    >>> from loopwright.config import load_plant
    >>> curves = analyze_frequency(load_plant("wood-berry"), {"y1": "u1", "y2": "u2"}, [1e-9])
    >>> curves.rga[0, 0, 0].real.round(3).item(), curves.mu_limit.round(3).tolist()
    (2.009, [1.411])
    """
    matrix = paired_matrix(plant, pairing)
    if matrix.is_gain_only:
        raise Refusal("the measures over frequency need dynamics, and the model has only gains")
    points = _grid(matrix) if omega is None else checked_frequencies(omega)
    response = matrix((1j + 1e-14) * points)  # never exactly on an undamped pole
    scaled = response * scaling(plant, pairing, pairing.values())
    return FrequencyAnalysis(dict(pairing), points, scaled, bool(matrix.unstable_lags.any()))


def _grid(matrix: TransferMatrix) -> Real:
    low, high = corner_band(matrix.time_constants, below=100, above=10)
    if np.isfinite(ultimate := phase_crossover(matrix.diagonal())).all():
        high = 3 * ultimate.max()
    count = int(np.clip(100_000 // matrix.gain.size, 20, 200))
    poles = matrix.poles
    resonances = poles.imag[(poles.imag > 3 * np.abs(poles.real)) & (poles.imag < high)]
    return np.union1d(log_grid(low, high, count=count), resonances[: count // 4])
