"""The service's half of the watchdog handshake, as a state machine.

The PLC gives a `permit`, the service sets `ready`, and the PLC sets `active` while it uses the outputs. It
sheds them when the heartbeat stops. See docs/explanation/handshake.md.
"""

from enum import Enum
from math import isnan, nan
from typing import NamedTuple


class Stage(Enum):
    """How far the handshake has come. Each value is the reason that an operator is shown."""

    UNHEARD = "its handshake tags cannot be read"
    OUTRANKED = "it has accepted a later epoch, so another instance has taken over its outputs"
    UNPROVEN = "its program has not echoed the heartbeat yet"
    HALTED = "its program does not echo the heartbeat; check that the PLC is running"
    INHIBITED = 'the ready tag stays off until the "state" alarm is acknowledged'
    UNPERMITTED = "its permit tag is off, so it does not allow remote control"
    UNALIGNED = "one of its readbacks is bad, so the ready tag stays off"
    OFFERING = "it has not set its active tag, so it is not using the service's outputs"
    ACTIVE = "it is using the service's outputs"


# What is written to `ready`; NaN is nothing. Leaving it alone while the echo is tested lets a quick
# restart go unnoticed by the PLC.
_READY = {Stage.UNHEARD: nan, Stage.UNPROVEN: nan, Stage.ACTIVE: 1.0}
_NO_WRITES = (Stage.UNHEARD, Stage.OUTRANKED)
_UNCERTAIN = (Stage.UNHEARD, Stage.UNPROVEN, Stage.HALTED, Stage.UNALIGNED)
_ECHO_DROPOUT = 2  # scans for which the echo may be unreadable, and need not be tested again


class FromPlc(NamedTuple):
    """The handshake's tags as read; NaN for one that cannot be read."""

    permit: float
    active: float
    heartbeat: float
    echo: float | None = None
    accepted_epoch: float | None = None


class Watchdog:
    """One device's handshake. `echo_timeout` is the seconds that a running PLC may take to echo."""

    def __init__(self, echo_timeout: float) -> None:
        self.stage = Stage.UNHEARD
        self.engaged = False  # as far as is known, the PLC uses the service's outputs
        self.epoch: int | None = None  # this instance's, where the PLC checks it
        self.inhibited = False  # holds `ready` down
        self._accepted = True
        self._echo_timeout = echo_timeout
        self._heartbeat: int | None = None
        self._heartbeat_moved = False
        self._offered = self._offer_arrived = False
        self._echo = nan
        self._echo_has_moved = False
        self._unanswered = 0.0
        self._echo_unread = 0

    @property
    def may_write(self) -> bool:
        """Whether the handshake's tags may be written."""
        return self.stage not in _NO_WRITES

    @property
    def uncertain(self) -> bool:
        """Whether outputs must wait, although the PLC may not have shed them."""
        return self.stage in _UNCERTAIN

    @property
    def ready(self) -> float:
        """The value to write to `ready`, or NaN.

        It is set only once the offered outputs have arrived, as one scan's writes arrive in any order. With
        an epoch they are sealed, and the PLC takes them together.
        """
        if self.epoch is not None or self.inhibited:
            return float(self.stage in (Stage.OFFERING, Stage.ACTIVE)) if self.may_write else nan
        return _READY.get(self.stage, float(self._offer_arrived))

    @property
    def reason(self) -> str:
        if self.stage in (Stage.UNPROVEN, Stage.HALTED, Stage.OFFERING) and not self._accepted:
            return (
                "it has not accepted the epoch: its program is halted, "
                "or computes the seal with the tags in another order than `loopwright check` prints"
            )
        return self.stage.value

    def update(self, plc: FromPlc, readbacks_good: bool, dt: float) -> Stage:
        """Advance the handshake from this scan's tags, and return the new stage."""
        if self._heartbeat is None and not isnan(plc.heartbeat):
            self._heartbeat = int(plc.heartbeat)  # continue the count, so the first write changes it
        if plc.echo is not None:
            self._check_echo(plc.echo, dt)
        ahead = 0.0 if plc.accepted_epoch is None else (self.epoch or 0) - plc.accepted_epoch
        self._accepted = not ahead > 0
        by_priority = (
            (isnan(plc.permit) or isnan(plc.active) or isnan(ahead), Stage.UNHEARD),
            (ahead < 0, Stage.OUTRANKED),
            (self._unanswered >= self._echo_timeout, Stage.HALTED),
            (plc.echo is not None and not self._echo_has_moved, Stage.UNPROVEN),
            (self.inhibited, Stage.INHIBITED),
            (not plc.permit, Stage.UNPERMITTED),
            (not readbacks_good, Stage.UNALIGNED),
            (not (plc.active and self._accepted), Stage.OFFERING),
            (True, Stage.ACTIVE),
        )
        self.stage = next(stage for holds, stage in by_priority if holds)
        dropped = plc.permit == 0 or plc.active == 0 or abs(ahead) > 0
        self.engaged = self.stage is Stage.ACTIVE or (self.uncertain and not dropped)
        return self.stage

    def next_heartbeat(self, writes_succeeded: bool, modulus: int) -> float:
        """Return the heartbeat to write, or NaN. It advances only when a scan's writes have arrived."""
        offering = self.stage is Stage.OFFERING
        self._offer_arrived = offering and (self._offer_arrived or (self._offered and writes_succeeded))
        self._offered = offering
        self._heartbeat_moved = self.may_write and writes_succeeded
        if not self.may_write:
            return nan
        self._heartbeat = ((self._heartbeat or 0) + self._heartbeat_moved) % modulus
        return self._heartbeat

    def stand_by(self) -> None:
        """Stop beating, as another instance does. The echo of its heartbeat still shows that the PLC runs."""
        self._heartbeat, self._unanswered = None, 0.0
        self._heartbeat_moved = self._offered = self._offer_arrived = False

    def _check_echo(self, echo: float, dt: float) -> None:
        self._echo_unread = (self._echo_unread + 1) * isnan(echo)
        if self._echo_unread > _ECHO_DROPOUT:
            self._echo, self._echo_has_moved = nan, False
        if abs(echo - self._echo) > 0:
            self._echo_has_moved, self._unanswered = True, 0.0
        elif self._heartbeat_moved:  # the PLC is late only while there is a new heartbeat to echo
            self._unanswered += dt
        if not isnan(echo):
            self._echo = echo
