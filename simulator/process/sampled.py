"""Steps a plant model with a fixed time step: as exact as `Process`, but with precomputed matrices."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from loopwright.config import Plant
from loopwright.simulator.process.state_space import Array, Indices, hold_integral, realise


def whole_steps(time: Array | float, step: float) -> tuple[Indices, Array]:
    """Return the whole steps in a time, and the seconds left over. Rounding error never loses a step."""
    whole = np.floor(np.minimum(np.divide(time, step) + 1e-9, 2.0**52))
    return whole.astype(np.intp), np.clip(time - whole * step, 0.0, step)


class SampledPlant:
    """Deviations from nominal. A dead time of n steps and a fraction f of a step h gives

        x[k+1] = exp(A h) x[k] + Ψ(h - f) b u[k-n] + (Ψ(h) - Ψ(h - f)) b u[k-n-1]

    (Åström and Wittenmark, Computer-Controlled Systems, on sampling a system with time delay).
    `sources` are names of inputs or disturbances, each with a dead time to add to the plant's own.
    """

    def __init__(
        self, plant: Plant, step: float, sources: Sequence[tuple[str, float]], most_steps: int
    ) -> None:
        added = np.array([delay for _, delay in sources])
        transitions, drives, observers, feedthroughs = [], [], [], []
        lags, columns = [], []
        for stack in realise(plant, [name for name, _ in sources]):
            (blocks, order, _), paths = stack.a.shape, np.arange(len(stack.block))
            lag, fraction = whole_steps(stack.delay + added[stack.source], step)
            whole = hold_integral(stack.a, step)
            newer = np.einsum("kij,kj->ki", hold_integral(stack.a[stack.block], step - fraction), stack.b)
            older = np.einsum("kij,kj->ki", whole[stack.block], stack.b) - newer
            diagonal = (np.eye(order) + stack.a @ whole, np.arange(blocks), np.arange(blocks + 1))
            transitions.append(sparse.bsr_array(diagonal))
            # Each path takes two samples of its source, the newer one first.
            states = np.tile(stack.block[:, None] * order + np.arange(order), (2, 1))
            samples = np.repeat(np.arange(2 * len(paths)), order)
            shape = (blocks * order, 2 * len(paths))
            drives.append(_matrix(np.vstack([newer, older]).ravel(), states.ravel(), samples, shape))
            outputs, first_states = len(plant.outputs), np.arange(blocks) * order
            observers.append(_matrix(np.ones(blocks), stack.output, first_states, (outputs, shape[0])))
            feedthroughs.append(_matrix(stack.d, stack.output[stack.block], paths, (outputs, shape[1])))
            lags += [lag, lag + 1]
            columns += [stack.source, stack.source]
        advance = sparse.hstack([sparse.block_diag(transitions), sparse.block_diag(drives)])
        self._order = advance.shape[0]
        direct = sparse.hstack([sparse.coo_array((len(plant.outputs), self._order)), *feedthroughs])
        self._system = sparse.csr_array(sparse.vstack([advance, sparse.hstack(observers) @ advance + direct]))
        self._system.eliminate_zeros()
        self._vector = np.zeros(self._system.shape[1])
        all_lags = np.minimum(np.concatenate(lags), most_steps)
        self._past = np.zeros((int(all_lags.max()) + 1, len(sources)))  # a ring
        self._taps = np.concatenate(columns) - all_lags * len(sources)
        self._row = 0

    def step(self, sources: Array) -> Array:
        """Hold the sources for one step. Gives the outputs just before its end."""
        self._past[self._row] = sources
        self._vector[self._order :] = self._past.ravel()[self._taps + self._row * len(sources)]
        self._row = (self._row + 1) % len(self._past)
        result: Array = self._system @ self._vector
        self._vector[: self._order] = result[: self._order]
        return result[self._order :]


def _matrix(values: Array, rows: Indices, columns: Indices, shape: tuple[int, int]) -> sparse.coo_array:
    return sparse.coo_array((values, (rows, columns)), shape=shape)
