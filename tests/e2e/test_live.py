"""The service and the soft plant as two processes, over real sockets."""

import signal

import numpy as np
import pytest

from loopwright.cli.demo.experiment import DemoSteps, column, commissioned
from loopwright.config import Refusal
from loopwright.design import design
from loopwright.simulator import Rig


@pytest.mark.parametrize(
    "how", [{"method": "blt"}, {"method": "etf", "structure": "sparse", "gain_margin": 5}]
)
def test_live_iae_is_within_five_percent_of_the_prediction(how):
    plant, period = column()
    tuning = design(plant, period=period, **how).tuning
    assert bool(tuning.cross) == ("structure" in how)
    with commissioned(tuning) as unit, Rig(unit.path, speed=300) as rig:
        rig.wait_for_auto()
        experiment, until = DemoSteps(rig, unit), 100 * 60
        experiment.advance_to(until)
        live = experiment.live_iae(until)
    assert live == pytest.approx(experiment.predicted_iae(until), rel=0.05)


def test_a_day_in_the_life_of_a_unit_behind_a_watchdog(column, cli, monkeypatch):
    site = column.on_modbus_alone().with_watchdog("20min").save()
    with Rig(site, speed=100, permit=False) as rig:
        monkeypatch.setenv("LOOPWRIGHT_TOKEN", rig.token)

        def ctl(verb, *arguments):
            return cli("ctl", verb, rig.site_path, *arguments)

        def alarms():
            return {alarm["kind"]: alarm["message"] for alarm in ctl("status", "--json").json["alarms"]}

        rig.wait_for(lambda: "permit tag is off" in ctl("status").out)
        assert rig.writes("reflux") == []
        rig.do("move", signal="reflux", value=2.0)
        rig.do("permit", device="plc")
        rig.wait_for_auto()
        assert rig.writes("reflux")[0].value == pytest.approx(2.0, abs=2e-4)

        assert ctl("setpoint", "top", "96.2").code == 0
        refused = ctl("setpoint", "top", "-5")
        assert (refused.code, "outside its limits" in refused.err) == (2, True)
        assert (ctl("manual", "bottom").code, ctl("output", "bottom", "1.72").code) == (0, 0)
        rig.wait_for(lambda: rig.read("steam") == pytest.approx(1.72, abs=2e-4))
        assert (ctl("auto", "botom").code, ctl("auto", "bottom").code) == (2, 0)

        column.tuning["loops"][0]["kp"] = 5.0
        unstable = ctl("retune", column.save().with_name("tuning.toml"))
        assert (unstable.code, '"top"' in unstable.err, "unstable" in unstable.err) == (1, True, True)
        column.tuning["loops"][0]["kp"] = 0.3
        assert ctl("retune", column.save().with_name("tuning.toml"), "--yes").code == 0
        whats = [entry["what"] for entry in ctl("audit", "--json").json["entries"]]
        assert whats == ["setpoint", "mode", "output", "mode", "tuning"]
        assert "96.2" in ctl("audit").out

        good = rig.site_path.read_text()
        rig.site_path.write_text("perod = 1\n" + good)
        rig.signal_service(signal.SIGHUP)
        assert "perod" in rig.wait_for(lambda: alarms().get("reload"))
        rig.site_path.write_text(good)
        assert (ctl("reload").code, "reload" in alarms()) == (0, False)

        second = cli("run", rig.site_path)
        assert (second.code, "another instance" in second.err) == (1, True)

        rig.wait_for_auto()
        assert rig.stop_service() == 0
        assert rig.read("ready") == 0
        assert np.abs(np.diff([write.value for write in rig.writes("reflux")])).max() < 0.1
        with pytest.raises(Refusal, match="cannot be reached"):
            rig.loops()
