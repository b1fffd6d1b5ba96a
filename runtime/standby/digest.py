"""A hash of a unit's files, by which instances of any release tell whether they have the same files."""

import hashlib
from typing import Any

from pydantic import BaseModel

from loopwright.config import Unit
from loopwright.config.plant.plant import Plant, Signal, Uncertainty
from loopwright.config.site.loops import Alarms, Handshake, Loop
from loopwright.config.site.tags import Tag


def _keys(names: str, **defaults: object) -> dict[str, object]:
    return dict.fromkeys(names.split()) | defaults


# Release 0.1.0 hashes these keys in this order, with these defaults for those that a file leaves out.
# Never change them. A later key counts only where a file gives it a value other than its default.
_FIRST_KEYS: dict[type[BaseModel], dict[str, object]] = {
    Tag: _keys(
        "device table address manual_number type order bit node unit range raw valid stale_after status "
        "status_good",
        unit="",
        status_good=True,
    ),
    Loop: _keys(
        "start mode_tag controlling_tag setpoint setpoint_limits setpoint_rate setpoint_tracks_pv "
        "setpoint_tag filter deadband use_uncertain safe_output latch limits rate recovery_rate readback "
        "readback_tolerance interlock track_output track_tag alarms",
        start="manual",
        setpoint_tracks_pv=False,
        filter="0.0s",
        deadband=0.0,
        use_uncertain=False,
        latch=False,
    ),
    Alarms: _keys("high low deviation hysteresis delay saturation", delay="0.0s", saturation="60.0s"),
    Handshake: _keys(
        "kind heartbeat ready permit active echo epoch seal accepted_epoch timeout echo_timeout"
    ),
    Plant: _keys(
        "format name time_unit inputs outputs disturbances model uncertainty",
        name="",
        disturbances={},
        uncertainty={},
    ),
    Signal: _keys("unit nominal range scale noise", unit="", nominal=0.0, noise=0.0),
    Uncertainty: _keys("gain lag delay", gain=0.0, lag=0.0, delay=0.0),
}
_SITE_KEYS = ("period", "tags", "loops", "handshake")


def files_digest(unit: Unit) -> str:
    """Hash what decides how the loops run. Device addresses may differ by machine, and are left out."""
    dumped = unit.site.model_dump(mode="json", include=set(_SITE_KEYS))
    site = {key: _stable(getattr(unit.site, key), dumped[key]) for key in _SITE_KEYS}
    plant = unit.plant and _stable(unit.plant, unit.plant.model_dump(mode="json"))
    return hashlib.sha256(repr((site, unit.tuning.to_dict(), plant)).encode()).hexdigest()


def _stable(value: object, dumped: Any) -> Any:
    """Return `dumped`, the JSON form of `value`, without what depends on the release that read the file."""
    if isinstance(value, BaseModel):
        return _stable_table(value, dumped)
    if isinstance(value, dict):
        return {key: _stable(each, dumped[key]) for key, each in value.items()}
    if isinstance(value, tuple):
        return [_stable(*pair) for pair in zip(value, dumped, strict=True)]
    return dumped


def _stable_table(table: BaseModel, dumped: dict[str, Any]) -> dict[str, object]:
    kind, given = type(table), table.model_fields_set
    first = next((_FIRST_KEYS[each] for each in kind.__mro__ if each in _FIRST_KEYS), {})
    stable = dict(first)
    for key in first:
        if key in given or isinstance(getattr(table, key), BaseModel):
            stable[key] = _stable(getattr(table, key), dumped[key])
    for key in sorted(given - first.keys()):
        if (value := getattr(table, key)) != kind.model_fields[key].get_default(call_default_factory=True):
            stable[key] = _stable(value, dumped[key])
    return stable
