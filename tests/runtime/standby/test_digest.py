"""The digest of a unit's files, against those that release 0.1.0 made of the same files."""

from dataclasses import replace

import pytest

from loopwright.config import Loop, load_unit
from loopwright.runtime.standby.digest import files_digest
from release.running import RELEASES

SITE = RELEASES[0] / "unit" / "site.toml"
MORE_KEYS = {
    "mode_tag": "mode",
    "setpoint_limits": [0, 90],
    "setpoint_rate": 2,
    "filter": "3s",
    "deadband": 0,
    "use_uncertain": True,
    "safe_output": 5,
    "limits": [1, 99],
    "rate": 4,
    "readback": "position",
    "readback_tolerance": 0.5,
    "alarms": {"high": 80, "delay": "2s"},
}


def digest_of(unit):
    unit.save()
    return files_digest(load_unit(unit.path))


def test_unchanged_files_have_the_digest_of_the_first_release(unit):
    assert files_digest(load_unit(SITE)) == "9f99222610b8ebe68a2b62ef28d88eee4df8578952c6abc73a048546551ac21a"
    assert digest_of(unit) == "b7615ddb4c9c029b90fa9f9ec516df0c81e93f8a9c2bc17f7dc6cebd7ec7a760"
    unit.use_watchdog(echo="echo", timeout="5s")
    unit.add_tags("mode", "position", unit="%", range=[0, 100], raw=[4, 20], stale_after="1min")
    unit.site["loops"]["a"] |= MORE_KEYS
    assert digest_of(unit) == "c001f317278bcc22e6828472f66c3c06e967cd1cf94466ead0bcdcae46b3ce46"


@pytest.mark.parametrize("key", [{"deadband": 0.1}, {"alarms": {"low": 3}}, {"ride_through": "9s"}])
def test_a_change_of_an_old_key_or_a_new_one_changes_it(unit, key):
    before = digest_of(unit)
    unit.site["loops"]["a"] |= key
    assert digest_of(unit) != before


def test_a_later_release_may_add_a_key_and_change_a_default(unit):
    class LaterLoop(Loop):
        deadband: float = 0.5
        added: float = 7.0

    def later_digest(**keys):
        loops = {name: LaterLoop.parse(loop | keys) for name, loop in unit.site["loops"].items()}
        filed = load_unit(unit.path)
        return files_digest(replace(filed, site=filed.site.model_copy(update={"loops": loops})))

    assert digest_of(unit) == later_digest() == later_digest(added=7.0)
