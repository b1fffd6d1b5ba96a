"""The scaled gains, and the directions in which a plant is strong and weak."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from loopwright.config import Plant
from loopwright.design.linear.matrices import Real
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.pairing.interaction import steady_gain


@dataclass(frozen=True)
class Direction:
    """Moving the inputs by `inputs` moves the outputs by `gain` times `outputs`, each over its scale."""

    gain: float
    inputs: dict[str, float]
    outputs: dict[str, float]


def singular_directions(gain: Real, outputs: Iterable[str], inputs: Iterable[str]) -> tuple[Direction, ...]:
    """K = U Σ Vᵀ, strongest first. The sign of each is that which raises its largest output."""
    left, values, right = np.linalg.svd(gain, full_matrices=False)
    signs = np.sign(left[np.abs(left).argmax(axis=0), np.arange(len(values))])
    pvs, mvs = tuple(outputs), tuple(inputs)
    return tuple(
        Direction(value, dict(zip(mvs, pushed, strict=True)), dict(zip(pvs, moved, strict=True)))
        for value, pushed, moved in zip(
            values.tolist(), (right * signs[:, None]).tolist(), (left * signs).T.tolist(), strict=True
        )
    )


def scaling(plant: Plant, outputs: Iterable[str], inputs: Iterable[str]) -> Real:
    """What each element is multiplied by when every signal is divided by its scale."""
    pvs = np.array([plant.outputs[name].effective_scale for name in outputs])
    return np.asarray(np.array([plant.inputs[name].effective_scale for name in inputs]) / pvs[:, None])


def scaled_gain(plant: Plant, whole: TransferMatrix) -> Real:
    """An integrator counts for what it moves in the plant's longest time constant, whatever the time unit."""
    horizon = float(whole.time_constants.max(initial=0.0)) or 1.0
    gain = steady_gain(whole) * horizon ** np.maximum(whole.integrators, 0)
    return np.asarray(gain * scaling(plant, plant.outputs, plant.inputs))
