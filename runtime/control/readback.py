"""Tells a readback that merely lags or rounds from one that the field holds elsewhere."""

import numpy as np

from loopwright.runtime.control.arrays import Mask, Values

MAX_LAG = 3  # scans


class RecentOutputs:
    """The last few outputs. A readback that lies among them is following."""

    def __init__(self, count: int) -> None:
        self._outputs = np.full((MAX_LAG + 1, count), np.nan)
        self._next = 0

    def record(self, outputs: Values) -> None:
        self._outputs[self._next] = outputs
        self._next = (self._next + 1) % len(self._outputs)

    def restart(self, loops: Mask, outputs: Values) -> None:
        np.copyto(self._outputs, outputs, where=loops)

    def compare(self, readback: Values, tolerance: Values) -> tuple[Mask, Mask]:
        """Where the readback is below all recent outputs, and where it is above them all."""
        return (
            readback < self._outputs.min(axis=0) - tolerance,
            readback > self._outputs.max(axis=0) + tolerance,
        )
