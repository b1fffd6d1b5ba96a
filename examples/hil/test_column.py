"""An example test of a site against the soft plant. Run it with ``pytest examples/hil``."""

from pathlib import Path

import pytest

from loopwright.simulator import Rig


def test_the_top_recovers_from_a_feed_change_with_a_weak_reflux_valve():
    with Rig(Path(__file__).with_name("site.toml"), speed=500) as rig:
        rig.wait_for_auto()
        start = rig.now()
        rig.do("gain", signal="reflux", factor=0.8)
        rig.do("disturb", signal="feed", value=2.55)
        trace = rig.trace(start, start + 90 * 60)
    assert trace.outputs["top"][-1] == pytest.approx(96.0, abs=0.03)
    assert trace.active["plc"].all()
