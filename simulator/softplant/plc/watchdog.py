"""The PLC's half of the watchdog handshake, and its check of epochs and seals.

LoopwrightWatchdog and LoopwrightFence, in deploy/LoopwrightWatchdog.st, are the same logic for a real PLC.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np


@dataclass
class PlcWatchdog:
    """Gives the service control, and sheds when its heartbeat stops. The operator sets and clears `permit`.

    `active` rises on a heartbeat that finds the service ready and its outputs near those in force. It falls
    with `permit`, with `ready`, and after `timeout` seconds with no heartbeat, which also clears the permit.
    """

    timeout: float
    permit: bool = False
    active: bool = False
    echo: float | None = None
    _last_beat: float = -inf
    _was_active: bool = False  # has been active under this permit

    @property
    def deadline(self) -> float:
        """The time at which the permit is cleared, unless a heartbeat comes first."""
        return self._last_beat + self.timeout if self._was_active else inf

    def scan(self, now: float, heartbeat: float, ready: bool, aligned: bool, new_epoch: bool = False) -> None:
        """Run one cycle. A `new_epoch` is a heartbeat from a new owner, who must first be aligned."""
        if new_epoch:
            self.active = False
        beat = self.echo is not None and (heartbeat != self.echo or new_epoch)
        self.echo = heartbeat
        if beat:
            self._last_beat = now
        if now >= self.deadline:
            self.permit = False
        self.active = self.permit and ready and (self.active or (beat and aligned))
        self._was_active = self.permit and (self._was_active or self.active)


def seal_of(values: Sequence[float]) -> int:
    """From s = 0, s = (257 s + byte + 1) mod 8355967 for the bytes of each value as a REAL, highest first.

    Minus zero counts as zero, as it does in the Structured Text.

    >>> seal_of([1.0])  # 16#3F800000
    262854
    """
    with np.errstate(over="ignore", invalid="ignore"):
        reals = np.array(values, dtype=float).astype(">f4")
    reals[reals == 0] = 0.0
    seal = 0
    for byte in reals.tobytes():
        seal = (seal * 257 + byte + 1) % 8_355_967
    return seal


class Mailbox(NamedTuple):
    """One copy of the tags that the service writes, raw. It may be a mix of several writers' frames."""

    epoch: float
    heartbeat: float
    ready: bool
    outputs: Sequence[float]
    seal: float

    @property
    def is_whole(self) -> bool:
        outputs = self.outputs if self.ready else ()
        return self.seal == seal_of([self.epoch, self.heartbeat, self.ready, *outputs])


@dataclass
class PlcFence:
    """Latches the last frame that had a valid seal, and did not come from a former owner."""

    accepted_epoch: float = 0.0
    heartbeat: float = 0.0
    ready: bool = False
    outputs: Sequence[float] = ()
    new_epoch: bool = False  # for one scan

    def scan(self, mailbox: Mailbox) -> None:
        accepted = mailbox.epoch > 0 and mailbox.epoch >= self.accepted_epoch and mailbox.is_whole
        self.new_epoch = accepted and mailbox.epoch > self.accepted_epoch
        if accepted:
            self.accepted_epoch, self.heartbeat, self.ready = mailbox.epoch, mailbox.heartbeat, mailbox.ready
            if mailbox.ready:
                self.outputs = mailbox.outputs
