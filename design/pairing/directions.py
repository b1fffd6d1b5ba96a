"""The scaled gains, and their singular value decomposition: a plant's strong and weak directions."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from loopwright.config import Plant
from loopwright.design.linear.matrices import Real
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.pairing.interaction import steady_gain


@dataclass(frozen=True)
class Direction:
    """One singular direction of the scaled gains.

    Moving the inputs by ``inputs`` moves the outputs by ``gain`` times ``outputs``, in scaled signals.
    """

    gain: float
    """The singular value."""
    inputs: dict[str, float]
    """The input direction: a unit vector, by signal name."""
    outputs: dict[str, float]
    """The output direction: a unit vector, by signal name."""


def singular_directions(gain: Real, outputs: Iterable[str], inputs: Iterable[str]) -> tuple[Direction, ...]:
    """K = U Σ Vᵀ, strongest first. The sign of each is that which raises its largest output."""
    left, values, right = np.linalg.svd(gain, full_matrices=False)
    signs = np.sign(left[np.abs(left).argmax(axis=0), np.arange(len(values))])
    pvs, mvs = tuple(outputs), tuple(inputs)
    moves = [dict(zip(mvs, vector, strict=True)) for vector in (right * signs[:, None]).tolist()]
    effects = [dict(zip(pvs, vector, strict=True)) for vector in (left * signs).T.tolist()]
    return tuple(map(Direction, values.tolist(), moves, effects))


def scaling(plant: Plant, outputs: Iterable[str], inputs: Iterable[str]) -> Real:
    """What each element is multiplied by when every signal is divided by its scale."""
    pvs = np.array([plant.outputs[name].effective_scale for name in outputs])
    return np.asarray(np.array([plant.inputs[name].effective_scale for name in inputs]) / pvs[:, None])


def scaled_gain(plant: Plant, whole: TransferMatrix) -> Real:
    """Return the steady-state gains between scaled signals.

    An integrator's gain is its change over the plant's longest time constant, whatever the time unit.
    """
    horizon = float(whole.time_constants.max(initial=0.0)) or 1.0
    gain = steady_gain(whole) * horizon ** np.maximum(whole.integrators, 0)
    return np.asarray(gain * scaling(plant, plant.outputs, plant.inputs))
