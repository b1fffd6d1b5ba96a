"""The [loops] and the [handshake] of a site file: how the loops run."""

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
    either,
    keyword,
    number_at,
    outside,
    text_at,
)

TargetMode = Literal["auto", "manual"]
HandshakeKind = Literal["none", "watchdog"]

LOOP_READS = ("readback", "setpoint_tag", "mode_tag", "interlock", "track_tag")
LOOP_WRITES = ("controlling_tag",)
HANDSHAKE_READS = ("permit", "active", "echo", "accepted_epoch")
HANDSHAKE_WRITES = ("heartbeat", "ready", "epoch", "seal")
FENCE_ROLES = ("epoch", "seal", "accepted_epoch")


class Alarms(Table):
    """Limits are in the pv's units. An alarm clears once the value is back inside by `hysteresis`."""

    high: Number | None = None
    low: Number | None = None
    deviation: Positive | None = None
    hysteresis: NotNegative | None = None
    delay: Duration = 0.0
    saturation: Duration = 60.0

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        low, high = number_at(raw, "low"), number_at(raw, "high")
        if low is not None and high is not None and low >= high:
            yield Problem(("low",), f"must be below high = {high}", low)
        deviation, hysteresis = number_at(raw, "deviation"), number_at(raw, "hysteresis")
        if deviation and hysteresis and hysteresis >= deviation:
            yield Problem(("hysteresis",), f"must be below deviation = {deviation}", hysteresis)


class Loop(Table):
    """How one loop runs. Rates are in engineering units a second. docs/site.md explains each key."""

    start: Annotated[TargetMode, keyword(TargetMode)] = "manual"
    mode_tag: Name | None = None
    controlling_tag: Name | None = None

    setpoint: Number | None = None
    setpoint_limits: Range | None = None
    setpoint_rate: Positive | None = None
    setpoint_tracks_pv: Flag = False
    setpoint_tag: Name | None = None

    filter: Duration = 0.0
    deadband: NotNegative = 0.0
    use_uncertain: Flag = False
    safe_output: Number | None = None
    latch: Flag = False
    ride_through: Duration | None = None

    limits: Range | None = None
    rate: Positive | None = None
    recovery_rate: Positive | None = None
    bias: Number | None = None
    readback: Name | None = None
    readback_tolerance: NotNegative | None = None
    readback_lag: Duration | None = None

    write_on_change: Flag = False
    write_deadband: Positive | None = None
    write_interval: PositiveDuration | None = None
    refresh_interval: PositiveDuration | None = None

    interlock: Name | None = None
    track_output: Number | None = None
    track_tag: Name | None = None

    alarms: Alarms = Alarms()

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        yield from outside(raw, "setpoint", "setpoint_limits")
        yield from either(raw, "track_output", "track_tag")
        yield from either(raw, "setpoint", "setpoint_tag")
        for key in ("track_output", "track_tag"):
            if key in raw and "interlock" not in raw:
                yield Problem((key,), "needs interlock, the tag that says when to track", raw[key])
        for key in ("write_deadband", "write_interval"):
            if key in raw and not raw.get("write_on_change"):
                yield Problem((key,), "needs write_on_change = true", raw[key])
        if raw.get("setpoint_tracks_pv") and "setpoint_tag" in raw:
            yield Problem(("setpoint_tracks_pv",), "cannot hold beside setpoint_tag; let the PLC track", True)


class Handshake(Table):
    """The tags through which one PLC invites us and drops us. All of them are in that device."""

    kind: Annotated[HandshakeKind, keyword(HandshakeKind)] = Field(description='"watchdog" or "none"')
    heartbeat: Name | None = None
    ready: Name | None = None
    permit: Name | None = None
    active: Name | None = None
    echo: Name | None = None
    epoch: Name | None = None
    seal: Name | None = None
    accepted_epoch: Name | None = None
    timeout: PositiveDuration | None = None
    echo_timeout: PositiveDuration | None = None

    @property
    def tags(self) -> dict[str, str]:
        """The tags that it names, by their role."""
        roles = (*HANDSHAKE_WRITES, *HANDSHAKE_READS)
        return {role: getattr(self, role) for role in roles if getattr(self, role)}

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        kind = (text_at(raw, "kind") or "").strip().casefold()
        for key in ("heartbeat", "ready", "permit", "active"):
            if kind == "watchdog" and key not in raw:
                yield Problem((key,), "is missing; a watchdog needs the name of this tag")
        for key in (*HANDSHAKE_WRITES, *HANDSHAKE_READS):
            if kind == "none" and key in raw:
                yield Problem((key,), 'has no effect with kind = "none"; use kind = "watchdog"', raw[key])
        if kind == "watchdog" and any(key in raw for key in FENCE_ROLES):
            advice = "is missing; epoch, seal and accepted_epoch work only together"
            yield from (Problem((key,), advice) for key in FENCE_ROLES if key not in raw)


def _one_or_several(value: object) -> object:
    # One table is validated here, so that its errors are not reported under handshake[1].
    return value if isinstance(value, list | tuple) else [Handshake.model_validate(value)]


Handshakes = Annotated[tuple[Handshake, ...], BeforeValidator(_one_or_several), Field(min_length=1)]
