"""The [loops] and [handshake] tables of a site file."""

from collections.abc import Iterable
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from loopwright.config.errors import Problem
from loopwright.config.schema import (
    Duration,
    Flag,
    Name,
    NotNegative,
    Number,
    Positive,
    PositiveDuration,
    Range,
    Raw,
    Table,
    keyword,
    keyword_at,
    not_both,
    number_at,
    out_of_range,
)

TargetMode = Literal["auto", "manual"]
HandshakeKind = Literal["none", "watchdog"]

LOOP_READS = ("readback", "setpoint_tag", "mode_tag", "interlock", "track_tag")
LOOP_WRITES = ("controlling_tag",)
HANDSHAKE_READS = ("permit", "active", "echo", "accepted_epoch")
HANDSHAKE_WRITES = ("heartbeat", "ready", "epoch", "seal")
HANDSHAKE_ROLES = (*HANDSHAKE_WRITES, *HANDSHAKE_READS)
EPOCH_ROLES = ("epoch", "seal", "accepted_epoch")


class Alarms(Table):
    """The alarm limits of one loop, in the pv's engineering unit.

    The ``quality`` and ``control`` alarms need no setting.
    """

    high: Number | None = None
    """Raise the ``pv_high`` alarm when the pv is above this value."""
    low: Number | None = None
    """Raise the ``pv_low`` alarm when the pv is below this value. It must be below ``high``."""
    deviation: Positive | None = None
    """Raise the ``deviation`` alarm when the pv is further than this from the working set point. It applies
    only in auto.
    """
    hysteresis: NotNegative | None = None
    """How far the pv must come back inside a limit to clear its alarm. It must be below ``deviation``. The
    default is 0.5 % of the span of ``setpoint_limits``, but at most half of ``deviation``.
    """
    delay: Duration = 0.0
    """How long the pv must be beyond ``high``, ``low`` or ``deviation`` before the alarm is raised."""
    saturation: Duration = 60.0
    """Raise the ``saturation`` alarm when the output has been held at a limit for this long. It clears
    after three scans away from the limit.
    """

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        low, high = number_at(raw, "low"), number_at(raw, "high")
        if low is not None and high is not None and low >= high:
            yield Problem(("low",), f"must be below high = {high}", low)
        deviation, hysteresis = number_at(raw, "deviation"), number_at(raw, "hysteresis")
        if deviation and hysteresis and hysteresis >= deviation:
            yield Problem(("hysteresis",), f"must be below deviation = {deviation}", hysteresis)


class Loop(Table):
    """How one loop runs: its mode, its set point, its output limits and its response to faults.

    The table is named after the loop's pv, and every key is optional. Values are in engineering units, and
    rates in engineering units per second. The gains are in the tuning file.
    """

    start: Annotated[TargetMode, keyword(TargetMode)] = "manual"
    """The target mode at a start with no saved state. Later starts use the saved mode."""
    mode_tag: Name | None = None
    """A tag by which the PLC selects the mode, where any value but zero asks for auto. Only a change of the
    tag acts, and auto is refused while the tag is zero. After a ``manual`` command or a long outage, the
    loop stays in manual even if the tag is still at auto. To return to auto, set the tag to 0 and back to 1.
    """
    controlling_tag: Name | None = None
    """A tag that the service writes, with 1 while the loop is really controlling and 0 otherwise."""

    setpoint: Number | None = None
    """The set point at a start with no saved state. The default is the first good pv. It cannot be combined
    with ``setpoint_tag``.
    """
    setpoint_limits: Range | None = None
    """The allowed set points, as ``[low, high]`` within the ``range`` of the pv's tag. A set point outside
    them is refused. The default is that range.
    """
    setpoint_rate: Positive | None = None
    """The rate at which the working set point ramps to a new set point. On a transfer to auto, the ramp
    starts from the pv. By default there is no ramp.
    """
    setpoint_tracks_pv: Flag = False
    """In manual, make the set point follow the pv. It cannot be combined with ``setpoint_tag``."""
    setpoint_tag: Name | None = None
    """A tag that supplies the set point, as from the PLC's screens. A value that is bad or outside
    ``setpoint_limits`` is ignored, with a ``setpoint_tag`` alarm. The inner loop of a cascade cannot have
    one.
    """

    filter: Duration = 0.0
    """The time constant of a first-order filter on the pv. The tuning is verified with this filter in the
    loop.
    """
    deadband: NotNegative = 0.0
    """An error smaller than this counts as zero, and a larger one is measured from the edge of the band. It
    is in the pv's unit.
    """
    use_uncertain: Flag = False
    """Keep controlling when the pv or the readback has uncertain quality. Otherwise an uncertain value is
    treated as bad.
    """
    safe_output: Number | None = None
    """The value that the output goes to when the pv fails in auto. It may lie outside ``limits``, but not
    outside the mv's range. By default the output holds.
    """
    latch: Flag = False
    """After the pv has failed, do not resume control until the loop is put in auto again."""
    ride_through: Duration | None = None
    """How long a bad signal or a failed write may last before the mode changes. The default is two scan
    periods, and ``"0s"`` is allowed.
    """

    limits: Range | None = None
    """The output limits, as ``[low, high]`` within the ``range`` of the mv's tag. The default is that
    range. For the outer loop of a cascade, the inner loop's ``setpoint_limits`` take the place of that
    range.
    """
    rate: Positive | None = None
    """The rate limit of the output. It applies to every move that the service makes, in any mode. By
    default there is none.
    """
    recovery_rate: Positive | None = None
    """The rate at which the output ramps back inside ``limits`` when it is found outside them, or catches
    up on the control action that it missed during an interruption. The default is 1 % of the span of
    ``limits`` per second, but at most 1 % in one scan. It never exceeds ``rate``.
    """
    bias: Number | None = None
    """The output at zero error, for a loop with no integral action. The default is the output at the
    transfer to auto. That default is not kept across a restart.
    """
    readback: Name | None = None
    """The tag that holds the output really in force, such as a valve position or a relay's duty. The
    default is the mv's own tag. It is required with an ``epoch`` in the handshake, and refused in the outer
    loop of a cascade.
    """
    readback_tolerance: NotNegative | None = None
    """How far the readback may be from the output before the loop counts as saturated, in the mv's unit.
    One raw count of the mv's tag and one of the readback tag are added to it. The default is 0.1 % of the
    span of ``limits``, plus 5 % of the mv's range if the loop names a ``readback``.
    """
    readback_lag: Duration | None = None
    """The longest lag that is normal between the output and its readback, as a first-order time constant.
    If the readback lags by more, the loop slows its integral action. Without a ``readback``, the default is
    no lag. With one, the default is twice the integral time, or 2 min if the loop is not in auto or has no
    integral time. Set ``"0s"`` if the readback is the command that the PLC applies, and not a measured
    position.
    """

    write_on_change: Flag = False
    """Write the mv and the ``controlling_tag`` only when the raw value changes, a write was lost, or
    someone else has overwritten the tag. This reduces wear on a register in EEPROM. With a noisy pv, also
    set ``write_deadband`` or ``write_interval``. It is refused for pulsed outputs, with an ``epoch``, and in
    the outer loop of a cascade.
    """
    write_deadband: Positive | None = None
    """With ``write_on_change``, the smallest step that is written in auto, in the mv's unit. Smaller moves
    add up, and a move to a limit is always written. A loop with integral action will cycle slowly by about
    this much.
    """
    write_interval: PositiveDuration | None = None
    """With ``write_on_change``, the shortest time between two writes in auto. Safe, tracked and manual
    values are written at once. The tuning is verified with half this interval as extra dead time.
    """
    refresh_interval: PositiveDuration | None = None
    """Write the output at least this often, even in manual, for a device that times out unless it is
    refreshed. It must be at least the scan period, and is refused in the outer loop of a cascade.
    """

    interlock: Name | None = None
    """A tag that puts the loop in ``track`` mode while it is not zero. Without ``track_output`` or
    ``track_tag``, the loop then leaves the output to the PLC.
    """
    track_output: Number | None = None
    """The value that the output goes to while ``interlock`` is set. It may lie outside ``limits``, but not
    outside the mv's range.
    """
    track_tag: Name | None = None
    """A tag whose value the output follows while ``interlock`` is set, in place of ``track_output``."""

    alarms: Alarms = Alarms()
    """The loop's alarm limits."""

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        yield from out_of_range(raw, "setpoint", "setpoint_limits")
        yield from not_both(raw, "track_output", "track_tag")
        yield from not_both(raw, "setpoint", "setpoint_tag")
        for key in ("track_output", "track_tag"):
            if key in raw and "interlock" not in raw:
                yield Problem((key,), "needs interlock, the tag that says when to track", raw[key])
        for key in ("write_deadband", "write_interval"):
            if key in raw and not raw.get("write_on_change"):
                yield Problem((key,), "needs write_on_change = true", raw[key])
        if raw.get("setpoint_tracks_pv") and "setpoint_tag" in raw:
            advice = "remove setpoint_tracks_pv, and have the PLC copy the pv to the setpoint_tag in manual"
            yield Problem(("setpoint_tracks_pv",), f"conflicts with setpoint_tag; {advice}", True)


class Handshake(Table):
    """The tags by which a PLC hands its outputs to the service, and takes them back if the service stops.

    A handshake covers the one device that holds all of its tags. For several devices, write
    ``[[handshake]]`` once for each. ``loopwright check`` warns of a written device that has none.
    """

    kind: Annotated[HandshakeKind, keyword(HandshakeKind)] = Field(description='"watchdog" or "none"')
    """Use ``"watchdog"`` for a real process. It needs ``heartbeat``, ``ready``, ``permit`` and ``active``.
    With ``"none"`` the service writes straight to the device, and the outputs freeze if the service stops.
    """
    heartbeat: Name | None = None
    """Written by the service. It is a counter that advances after each scan whose writes to the device all
    succeeded. It wraps at 32768, or toggles if the tag is a Boolean.
    """
    ready: Name | None = None
    """Written by the service. It is set while the service's outputs are aligned with the readbacks, and the
    service is able to control.
    """
    permit: Name | None = None
    """Read by the service. The PLC sets it while the operator and the interlocks allow remote control."""
    active: Name | None = None
    """Read by the service. The PLC sets it while it is using the service's outputs, and the loops control
    only then.
    """
    echo: Name | None = None
    """Read by the service. The PLC's program copies the heartbeat into it, which reveals a program that has
    halted while its tags are still served. The device's values are bad until the echo has moved, and
    whenever it stands still.
    """
    epoch: Name | None = None
    """Written by the service. It is a number that rises with each new owner of the unit, so that the PLC
    can ignore a former owner's writes. ``epoch``, ``seal`` and ``accepted_epoch`` work only together, as
    unscaled ``int32`` tags, and every loop on the device then needs a ``readback``.
    """
    seal: Name | None = None
    """Written by the service. It is a checksum over the epoch and all the written values. The PLC uses
    those values only when it matches.
    """
    accepted_epoch: Name | None = None
    """Read by the service. It is the highest epoch that the PLC has accepted."""
    timeout: PositiveDuration | None = None
    """The watchdog time that is programmed in the PLC. ``loopwright check`` warns if it is under three scan
    periods, or too short for a standby to take over. The soft plant's watchdog uses this time too. Without
    it, the soft plant waits ten periods, and at least 2 s of real time.
    """
    echo_timeout: PositiveDuration | None = None
    """How long ``echo`` may stand still before the device's values are bad. The default is 2.5 scan
    periods, and at least 0.5 s.
    """

    @property
    def tags(self) -> dict[str, str]:
        """The tag names that the handshake gives, by key, such as ``{"heartbeat": "beat"}``."""
        return {role: getattr(self, role) for role in HANDSHAKE_ROLES if getattr(self, role)}

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        kind = keyword_at(raw, "kind")
        for key in ("heartbeat", "ready", "permit", "active"):
            if kind == "watchdog" and key not in raw:
                yield Problem((key,), "is missing; a watchdog needs the name of this tag")
        for key in HANDSHAKE_ROLES:
            if kind == "none" and key in raw:
                yield Problem((key,), 'has no effect with kind = "none"; use kind = "watchdog"', raw[key])
        if kind == "watchdog" and any(key in raw for key in EPOCH_ROLES):
            advice = "is missing; epoch, seal and accepted_epoch work only together"
            yield from (Problem((key,), advice) for key in EPOCH_ROLES if key not in raw)


def _one_or_several(value: object) -> object:
    # One table is validated here, so that its errors are not reported under handshake[1].
    return value if isinstance(value, list | tuple) else [Handshake.model_validate(value)]


Handshakes = Annotated[tuple[Handshake, ...], BeforeValidator(_one_or_several), Field(min_length=1)]
