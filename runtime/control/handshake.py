"""Our half of the watchdog handshake. The PLC invites us, and drops us when the heartbeat stops."""

from enum import Enum
from math import isnan
from typing import NamedTuple


class Stage(Enum):
    """The value says what the handshake is waiting for."""

    UNHEARD = "its permit and active tags cannot be read"
    HALTED = "its program does not return the heartbeat"
    UNPERMITTED = "it gives no permit"
    UNALIGNED = "a readback is bad"
    OFFERING = "it has not set active"
    ACTIVE = "it uses our outputs"


class FromPlc(NamedTuple):
    """The handshake's tags as read; NaN where one cannot be."""

    permit: float
    active: float
    heartbeat: float
    echo: float | None = None


class Watchdog:
    """One device's handshake. `echo_timeout` is how long a running PLC may take to return a beat."""

    def __init__(self, echo_timeout: float) -> None:
        self.stage = Stage.UNHEARD
        self._echo_timeout = echo_timeout
        self._beat: int | None = None
        self._beat_moved = False
        self._echo = float("nan")
        self._unanswered = float("inf")  # a program counts as halted until it has been seen to run

    @property
    def ready(self) -> bool:
        return self.stage in (Stage.OFFERING, Stage.ACTIVE)

    def listen(self, plc: FromPlc, readbacks_good: bool, dt: float) -> Stage:
        if self._beat is None and not isnan(plc.heartbeat):
            self._beat = int(plc.heartbeat)  # carry on from the last instance, so that the first beat moves
        first_that_holds = (
            (isnan(plc.permit) or isnan(plc.active), Stage.UNHEARD),
            (plc.echo is not None and not self._answers(plc.echo, dt), Stage.HALTED),
            (not plc.permit, Stage.UNPERMITTED),
            (not readbacks_good, Stage.UNALIGNED),
            (not plc.active, Stage.OFFERING),
            (True, Stage.ACTIVE),
        )
        self.stage = next(stage for holds, stage in first_that_holds if holds)
        return self.stage

    def beat(self, writes_succeeded: bool, modulus: int) -> int:
        """The heartbeat to write. It moves only if the last scan's writes are known to have arrived."""
        self._beat_moved = writes_succeeded
        self._beat = ((self._beat or 0) + writes_succeeded) % modulus
        return self._beat

    def _answers(self, echo: float, dt: float) -> bool:
        if isnan(echo):
            self._unanswered = float("inf")
        elif echo != self._echo and not isnan(self._echo):
            self._unanswered = 0.0
        elif self._beat_moved:
            self._unanswered += dt
        self._echo = echo
        return self._unanswered < self._echo_timeout
