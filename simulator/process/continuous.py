"""Steps a plant model in continuous time: its inputs can change, and its outputs be read, at any instant."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from loopwright.config import InputError, Plant, Signal
from loopwright.simulator.process.state_space import Array, Indices, Stack, hold_integral, realise


def nominals(signals: Iterable[Signal]) -> Array:
    return np.array([signal.nominal for signal in signals], dtype=float)


def ranges(signals: Iterable[Signal]) -> tuple[Array, Array]:
    """The low and the high ends, infinite where there is no range."""
    ends = np.array([signal.range or (-np.inf, np.inf) for signal in signals], dtype=float).reshape(-1, 2)
    return ends[:, 0], ends[:, 1]


class Process:
    """A plant's exact response to piecewise-constant inputs, from steady state at the nominal values.

    Over a time T in which changes Δu come out of their dead time at the instants τ::

        x(t + T) = x + Ψ(T) (A x + b u) + Σ Ψ(t + T - τ) b Δu,    Ψ(T) = ∫₀ᵀ exp(A s) ds

    Parameters
    ----------
    plant
        The process model.

    Attributes
    ----------
    time
        The present time, in seconds. It starts at 0.

    Examples
    --------
    >>> from loopwright.config import load_plant
    >>> process = Process(load_plant("wood-berry"))
    >>> process.hold([1.0, 0.0])
    >>> process.advance(60 * (1 + 16.7)).round(3).tolist()  # 63.2 % of 12.8 after dead time and lag
    [8.091, 4.127]
    """

    def __init__(self, plant: Plant) -> None:
        self.time = 0.0
        sources = plant.inputs | plant.disturbances
        self._rest = nominals(sources.values())
        self._nominal_outputs = nominals(plant.outputs.values())
        self._low, self._high = ranges(plant.inputs.values())
        self._stacks = realise(plant, list(sources))
        self._states = [np.zeros(stack.a.shape[:2]) for stack in self._stacks]
        # The changes still inside some dead time, and for each path the last that has come out.
        self._instants = np.full(64, -np.inf)
        self._held = np.zeros((64, len(sources)))
        self._count = 1
        self._arrived = [np.zeros(len(stack.source), dtype=np.intp) for stack in self._stacks]

    def hold(self, inputs: ArrayLike, disturbances: ArrayLike | None = None) -> None:
        """Set the inputs, and hold them from the present time on.

        Parameters
        ----------
        inputs
            In engineering units and the plant file's order. Each saturates at its range.
        disturbances
            In engineering units and the plant file's order. By default they keep their values.

        Raises
        ------
        InputError
            If a value is not finite.
        """
        held, split = self._held[self._count - 1].copy(), len(self._low)
        held[:split] = np.clip(np.asarray(inputs, dtype=float), self._low, self._high) - self._rest[:split]
        if disturbances is not None:
            held[split:] = np.asarray(disturbances, dtype=float) - self._rest[split:]
        if not np.isfinite(held).all():
            raise InputError("a plant's inputs and disturbances must be finite")
        if (held != self._held[self._count - 1]).any():
            if self._count == len(self._instants):
                self._make_room()
            self._instants[self._count], self._held[self._count] = self.time, held
            self._count += 1

    def advance(self, time: float) -> Array:
        """Move on to a later time.

        Parameters
        ----------
        time
            In seconds from the start.

        Returns
        -------
        numpy.ndarray :: The outputs at that time, without noise, in engineering units and the plant file's
        order.

        Raises
        ------
        InputError
            If the time is in the past, or is not finite.
        """
        if not self.time <= time < np.inf:
            raise InputError(f"cannot advance from {self.time} s to {time} s; give a finite, later time")
        outputs = self._nominal_outputs.copy()
        with np.errstate(over="ignore", invalid="ignore"):  # an unstable plant may run in open loop
            for n, stack in enumerate(self._stacks):
                arrived = np.searchsorted(self._instants[: self._count], time - stack.delay, side="right") - 1
                self._move(stack, self._states[n], self._arrived[n], arrived, time)
                self._arrived[n] = arrived
                np.add.at(outputs, stack.output, self._states[n][:, 0])
                np.add.at(outputs, stack.output[stack.block], stack.d * self._held[arrived, stack.source])
        self.time = time
        return outputs

    def _move(self, stack: Stack, state: Array, before: Indices, after: Indices, time: float) -> None:
        slope = np.einsum("kij,kj->ki", stack.a, state)
        np.add.at(slope, stack.block, stack.b * self._held[before, stack.source, None])
        state += np.einsum("kij,kj->ki", hold_integral(stack.a, time - self.time), slope)
        counts = after - before
        if not counts.any():
            return
        path = np.repeat(np.arange(len(counts)), counts)
        change = np.arange(len(path)) + (after - np.cumsum(counts) + 1)[path]
        size = self._held[change, stack.source[path]] - self._held[change - 1, stack.source[path]]
        age = time - stack.delay[path] - self._instants[change]
        response = np.einsum("kij,kj->ki", hold_integral(stack.a[stack.block[path]], age), stack.b[path])
        np.add.at(state, stack.block[path], response * size[:, None])

    def _make_room(self) -> None:
        oldest = min((int(arrived.min()) for arrived in self._arrived), default=self._count - 1)
        self._count -= oldest
        self._arrived = [arrived - oldest for arrived in self._arrived]
        spare = max(self._count, 64)
        self._instants = np.pad(self._instants[oldest:], (0, spare))
        self._held = np.pad(self._held[oldest:], ((0, spare), (0, 0)))
