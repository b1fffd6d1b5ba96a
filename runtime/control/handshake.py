"""Our half of the watchdog handshake. The PLC invites us, and drops us when the heartbeat stops."""

from enum import Enum
from math import isnan, nan
from typing import NamedTuple


class Stage(Enum):
    """Each value says, of the PLC, why the handshake is where it is."""

    UNHEARD = "its handshake tags cannot be read"
    OUTRANKED = "it has accepted a later epoch, from another instance"
    UNPROVEN = "its program has yet to return the heartbeat"
    HALTED = "its program does not return the heartbeat"
    INHIBITED = 'it is not told ready until the "state" alarm is acknowledged'
    UNPERMITTED = "it gives no permit"
    UNALIGNED = "one of its readbacks is bad"
    OFFERING = "it has not set active"
    ACTIVE = "it uses our outputs"


# What we write to `ready`; NaN is nothing. Leaving it alone while the echo is proved lets a quick
# restart go unnoticed by the PLC.
_READY = {Stage.UNHEARD: nan, Stage.UNPROVEN: nan, Stage.ACTIVE: 1.0}
_NO_WRITES = (Stage.UNHEARD, Stage.OUTRANKED)
_UNCERTAIN = (Stage.UNHEARD, Stage.UNPROVEN, Stage.HALTED, Stage.UNALIGNED)
_ECHO_DROPOUT = 2  # scans for which the echo may be unreadable, and need not be proved again


class FromPlc(NamedTuple):
    """The handshake's tags as read; NaN where one cannot be."""

    permit: float
    active: float
    heartbeat: float
    echo: float | None = None
    accepted_epoch: float | None = None


class Watchdog:
    """One device's handshake. `echo_timeout` is how long a running PLC may take to return a beat."""

    def __init__(self, echo_timeout: float) -> None:
        self.stage = Stage.UNHEARD
        self.engaged = False  # as far as is known, the PLC uses our outputs
        self.epoch: int | None = None  # ours, where the PLC checks it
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
        """Whether we may write the handshake's tags."""
        return self.stage not in _NO_WRITES

    @property
    def uncertain(self) -> bool:
        """Whether outputs must wait, although the PLC may not have dropped us."""
        return self.stage in _UNCERTAIN

    @property
    def ready(self) -> float:
        """An offer must have arrived before we call it ready, as one scan's writes come in any order.

        With an epoch they are sealed, and the PLC takes them together.
        """
        if self.epoch is not None or self.inhibited:
            return float(self.stage in (Stage.OFFERING, Stage.ACTIVE)) if self.may_write else nan
        return _READY.get(self.stage, float(self._offer_arrived))

    @property
    def reason(self) -> str:
        if self.stage in (Stage.UNPROVEN, Stage.HALTED, Stage.OFFERING) and not self._accepted:
            return "it has not accepted our epoch: its program is halted, or seals the tags in another order"
        return self.stage.value

    def update(self, plc: FromPlc, readbacks_good: bool, dt: float) -> Stage:
        if self._heartbeat is None and not isnan(plc.heartbeat):
            self._heartbeat = int(
                plc.heartbeat
            )  # carry on from the last instance, so that the first beat moves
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
        """The heartbeat to write, or NaN. It moves only once a scan's writes are known to have arrived."""
        offering = self.stage is Stage.OFFERING
        self._offer_arrived = offering and (self._offer_arrived or (self._offered and writes_succeeded))
        self._offered = offering
        self._heartbeat_moved = self.may_write and writes_succeeded
        if not self.may_write:
            return nan
        self._heartbeat = ((self._heartbeat or 0) + self._heartbeat_moved) % modulus
        return self._heartbeat

    def stand_by(self) -> None:
        """Another instance beats. The echo of its beats shows us that the PLC's program runs."""
        self._heartbeat, self._unanswered = None, 0.0
        self._heartbeat_moved = self._offered = self._offer_arrived = False

    def _check_echo(self, echo: float, dt: float) -> None:
        self._echo_unread = (self._echo_unread + 1) * isnan(echo)
        if self._echo_unread > _ECHO_DROPOUT:
            self._echo, self._echo_has_moved = nan, False
        if abs(echo - self._echo) > 0:
            self._echo_has_moved, self._unanswered = True, 0.0
        elif self._heartbeat_moved:  # silence counts against the PLC only while there is something to return
            self._unanswered += dt
        if not isnan(echo):
            self._echo = echo
