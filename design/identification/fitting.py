"""Output-error least squares by variable projection (Golub and Pereyra, 1973; Kaufman, 1975).

Only lags and dead times are searched for. At each trial, gains, leads, offsets and the starting state follow
from a linear solve.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.optimize import least_squares

from loopwright.design.identification.element_forms import ElementForm
from loopwright.design.identification.regression import Model, Regression
from loopwright.design.records.record import Floats

_RATIOS = (1e-3, 10.0)  # from a second lag a thousandth of the first, to a damping of 0.16
_DIFF_STEP = 1e-5


def whitener(columns: Floats) -> Floats:
    """Return W such that W @ columns is orthonormal. Linearly dependent directions are dropped."""
    gram = columns @ columns.T
    norms = np.where(np.diag(gram) > 1e-200, np.sqrt(np.diag(gram)), np.inf)  # an empty column gets no weight
    powers, directions = np.linalg.eigh(gram / norms / norms[:, None])
    kept = powers > 1e-11
    return np.asarray((directions[:, kept] / np.sqrt(powers[kept])).T / norms)


def orthonormal(columns: Floats) -> Floats:
    return whitener(columns) @ columns


def project_out(columns: Floats, basis: Floats) -> Floats:
    """Remove from each column its projection on an orthonormal basis."""
    return columns - (columns @ basis.T) @ basis


@dataclass(frozen=True, eq=False)
class Fit:
    """A model with the best coefficients for its shapes."""

    data: Regression
    model: Model

    @cached_property
    def blocks(self) -> dict[int, Floats]:
        return {n: self.data.columns(n, shape, self.model.start) for n, shape in self.model.shapes.items()}

    @cached_property
    def columns(self) -> Floats:
        return np.vstack([*self.blocks.values(), self.data.levels(self.model)])

    @cached_property
    def solution(self) -> Floats:
        levels = self.data.weighted(self.data.levels(self.model))
        columns, values = (
            self.data.weighted(self.columns[: -len(levels)]),
            self.data.weighted(self.data.values),
        )
        mixer = whitener(apart := project_out(columns, orthonormal(levels)))
        elements = mixer.T @ (mixer @ (apart @ project_out(values, orthonormal(levels))))
        mixer = whitener(levels)
        return np.append(elements, mixer.T @ (mixer @ (levels @ (values - elements @ columns))))

    @cached_property
    def coefficients(self) -> dict[int, Floats]:
        """Each element's coefficients, in the order of its columns."""
        ends = np.cumsum([len(block) for block in self.blocks.values()], dtype=int)
        return dict(zip(self.blocks, np.split(self.solution, ends), strict=False))

    @cached_property
    def residual(self) -> Floats:
        return self.data.values - self.solution @ self.columns

    @cached_property
    def cost(self) -> float:
        return float(np.sum(self.data.weighted(self.residual) ** 2))

    def effect(self, source: int) -> Floats:
        """Return the part of the output that one source's moves caused."""
        terms = self.model.shapes[source].terms
        return self.coefficients[source][:terms] @ self.blocks[source][:terms]

    def slopes(self, source: int) -> Floats:
        """Return the response's derivatives by an element's coordinates.

        That by the dead time uses only the forced response, since only recorded moves reveal a dead time.
        """
        whole, block = self.coefficients[source], self.blocks[source]
        forced = whole * (np.arange(len(whole)) < self.model.shapes[source].terms)
        return _slopes(self.data, self.model, source, whole, block, forced)

    def jacobian(self, but: int | None = None) -> Floats:
        """Return the response's derivatives by all parameters, except those of the element `but`."""
        parts = [part for n, block in self.blocks.items() if n != but for part in (block, self.slopes(n))]
        return np.vstack([*parts, self.data.levels(self.model)])


def refit(data: Regression, model: Model, trials: int = 40) -> Fit:
    """Optimise all elements together, to the nearest local minimum."""
    rest = orthonormal(data.weighted(data.levels(model)))
    return Fit(data, minimize(data, model, list(model.shapes), rest, trials)[0] if model.shapes else model)


def minimize(
    data: Regression, model: Model, sources: Sequence[int], rest: Floats, trials: int
) -> tuple[Model, float]:
    """Optimise the elements of `sources`, with the orthonormal basis `rest` projected out of the data."""
    target = project_out(data.weighted(data.values), rest)
    size = float(np.linalg.norm(target)) or 1.0
    shapes = [model.shapes[n] for n in sources]
    splits = np.cumsum([len(shape.free) for shape in shapes])[:-1]

    @lru_cache(maxsize=1)
    def solve(point: tuple[float, ...]) -> tuple[Model, list[Floats], Floats, Floats]:
        moved = model
        for n, shape, place in zip(sources, shapes, np.split(np.array(point), splits), strict=True):
            moved = moved.with_element(n, shape_at(data, shape, place))
        blocks = [data.columns(n, moved.shapes[n], model.start) for n in sources]
        mixer = whitener(columns := project_out(data.weighted(np.vstack(blocks)), rest))
        basis = mixer @ columns
        return moved, blocks, basis, mixer.T @ (basis @ target)

    def residual(point: Floats) -> Floats:
        return project_out(target, solve(tuple(point))[2]) / size

    def jacobian(point: Floats) -> Floats:
        moved, blocks, basis, solution = solve(tuple(point))
        parts = np.split(solution, np.cumsum([len(block) for block in blocks])[:-1])
        slopes = [_slopes(data, moved, *each) for each in zip(sources, parts, blocks, strict=True)]
        return -project_out(project_out(data.weighted(np.vstack(slopes)), rest), basis).T / size

    low, high = np.concatenate([bounds(data, shape) for shape in shapes], axis=1)
    begin = np.clip(np.concatenate([coordinates(data, shape) for shape in shapes]), low + 1e-3, high - 1e-3)
    best = least_squares(
        residual, begin, jacobian, (low, high), ftol=1e-5, xtol=1e-5, gtol=1e-11, max_nfev=trials
    )
    return solve(tuple(best.x))[0], 2 * best.cost * size**2


def coordinates(data: Regression, shape: ElementForm) -> Floats:
    """Return a shape's search coordinates: logarithms, with the dead time shifted since it may be zero."""
    return np.log([getattr(shape, name) + _shift(data, name) for name in shape.free])


def shape_at(data: Regression, shape: ElementForm, place: Floats) -> ElementForm:
    """Return the shape at these search coordinates."""
    pairs = zip(shape.free, np.exp(place), strict=True)
    values = {name: max(float(value) - _shift(data, name), 0.0) for name, value in pairs}
    values["delay"] *= values["delay"] > 1e-4 * data.interval
    return ElementForm(shape.form, **values)


def bounds(data: Regression, shape: ElementForm) -> Floats:
    """Return the lower and upper bounds of the coordinates that the record could resolve."""
    least = ElementForm(shape.form, 0.0, data.interval / 5, _RATIOS[0])
    most = ElementForm(shape.form, data.duration / 3, 5 * data.duration, _RATIOS[1])
    return np.array([coordinates(data, least), coordinates(data, most)])


def _shift(data: Regression, name: str) -> float:
    return 5 * data.interval if name == "delay" else 0.0


def _slopes(
    data: Regression,
    model: Model,
    source: int,
    coefficients: Floats,
    block: Floats,
    for_delay: Floats | None = None,
) -> Floats:
    shape, rows = model.shapes[source], []
    for name in shape.free:
        value = getattr(shape, name)
        perturbed = replace(shape, **{name: value + _DIFF_STEP * (value + _shift(data, name))})
        mix = for_delay if name == "delay" and for_delay is not None else coefficients
        rows.append(mix @ (data.columns(source, perturbed, model.start) - block) / _DIFF_STEP)
    return np.array(rows)
