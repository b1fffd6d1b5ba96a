"""Fencing: writes go out as whole frames with an epoch and a seal, so a PLC can reject a former owner's."""

import numpy as np

from loopwright.runtime.control.arrays import Index, Values

_FACTOR, _MODULUS = 257, 8_355_967  # primes whose product fits a PLC's DINT
# Smaller outputs are written as zero. As a REAL they could become minus zero, whose sign a PLC cannot test,
# or a subnormal number, which some PLCs take for zero; the PLC would then compute another seal.
_LEAST_OUTPUT = 1e-20


def seal(raw: Values) -> int:
    """A checksum of values as their tags hold them. deploy/LoopwrightWatchdog.st computes the same.

    For each byte of each value as a 32-bit float, the highest first: s = (257 s + byte + 1) mod 8355967.
    """
    total = 0
    for byte in raw.astype(">f4").tobytes():
        total = (total * _FACTOR + byte + 1) % _MODULUS
    return total


class EpochFrame:
    """One device's written tags. No protocol writes them atomically, so the PLC waits for a valid seal.

    A frame with `ready` set carries every output: one left out could hold what a former owner wrote.
    """

    def __init__(self, header: Index, outputs: Index, seal_tag: int) -> None:
        """`header` is the epoch, the heartbeat and ready, in that order."""
        self.seal_tag = seal_tag
        self._header, self._ready = header, len(header) - 1
        self._tags = np.concatenate([header, outputs])
        self._last = np.full(len(self._tags), np.nan)

    def forget(self, tag: int | None = None) -> None:
        """Do not repeat what the last frame had for one tag, or for any."""
        self._last[slice(None) if tag is None else self._tags == tag] = np.nan

    def withhold(self, values: Values) -> None:
        values[self._tags] = np.nan

    def complete(self, values: Values, in_force: Values) -> Index | None:
        """Fill the frame's gaps in `values` from the last frame, or else from what is `in_force`.

        Returns the tags to seal. If a gap is left there are none, and the frame is taken out of `values`.
        """
        frame = values[self._tags]
        for source in (self._last, in_force[self._tags]):
            frame = np.where(np.isnan(frame), source, frame)
        frame[np.abs(frame) < _LEAST_OUTPUT] = 0.0
        sealed = self._tags if frame[self._ready] else self._header
        self._last = frame
        self.withhold(values)
        if np.isnan(frame[: len(sealed)]).any():
            return None
        values[sealed] = frame[: len(sealed)]
        return sealed
