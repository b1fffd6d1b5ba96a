"""The soft plant on a clock of the test's own."""

import math

import numpy as np
import pytest

from loopwright.config import InputError, Plant, Refusal, Site, load_plant, load_site
from loopwright.config.scenario import Event
from loopwright.simulator.softplant import recorder
from loopwright.simulator.softplant.model import SoftPlant


@pytest.fixture
def soft(saved):
    def make(site, **options):
        path = saved(site, tuning=None)
        return SoftPlant(load_plant(path.with_name("plant.toml")), load_site(path), **options)

    return make


def do(plant, action, **keys):
    plant.schedule(Event.parse({"do": action, **keys}))


def spare(address, type="float32", **more):
    return {"device": "plc", "table": "holding", "address": address, "type": type, **more}


def with_readback(site):
    site["tags"]["applied"] = spare(20)
    site["loops"]["level"]["readback"] = "applied"
    return site


def rise(age):
    return 2 * (1 - math.exp(-(age - 1.5) / 20))


def test_a_write_acts_from_its_own_instant_and_a_stall_loses_nothing(soft, tank):
    plant = soft(tank(), record=True)
    assert (plant.read("level"), plant.read("valve"), plant.read("draw")) == (40, 63, 5)
    plant.advance(0.37)
    plant.write({"valve": 70.0})
    plant.advance(12.345)
    assert plant.read("level") == pytest.approx(40 + 7 * rise(12.345 - 0.37), abs=1e-9)
    plant.write({"draw": 6.0})
    plant.advance(1e7)
    assert plant.read("level") == pytest.approx(40 + 14 - 3)
    assert len(plant.recorder.numbers()) < 20_000  # catching up did not walk through every row
    assert plant.recorder.writes() == [(0.37, "valve", 70.0), (12.345, "draw", 6.0)]


def test_the_value_in_force_shows_in_the_readback_or_else_in_the_mv(soft, tank):
    plain, separate = soft(tank()), soft(with_readback(tank()))
    for plant in (plain, separate):
        plant.write({"valve": 250.0})
    assert (plain.read("valve"), separate.read("valve"), separate.read("applied")) == (100, 250, 100)
    do(separate, "clamp", signal="valve", limits=[20, 80], lasting="5s")
    assert separate.read("applied") == 80
    separate.advance(5)
    assert separate.read("applied") == 100
    plain.write({"valve": math.nan, "draw": math.inf, "level": 0.0})
    assert (plain.read("valve"), plain.read("draw"), plain.read("level")) == (100, 5, 40)


def test_other_tags_start_at_values_that_do_no_harm(soft, tank):
    site = tank()
    names = ("target", "mode", "trip", "follow", "failed", "other")
    site["tags"] |= {name: spare(20 + 2 * n) for n, name in enumerate(names)}
    site["tags"]["other"]["range"] = [10.0, 30.0]
    site["tags"]["level"] |= {"status": "failed", "status_good": False}
    site["loops"]["level"] = {"start": "auto", "setpoint_tag": "target", "mode_tag": "mode"}
    site["loops"]["level"] |= {"interlock": "trip", "track_tag": "follow"}
    plant = soft(site)
    assert [plant.read(name) for name in names] == [40, 1, 0, 63, 0, 20]
    do(plant, "write", tag="target", value=45)
    do(plant, "bad", tag="level")
    assert (plant.read("target"), plant.read("failed"), plant.is_bad("level")) == (45, 1, False)


def test_a_readback_belongs_to_the_mv_of_the_tuning_or_is_a_stated_guess(tank, saved):
    site = tank()
    site["tags"] = {name: spare(2 * n) for n, name in enumerate(("y1", "y2", "u1", "u2", "back"))}
    site["loops"] = {"y1": {"readback": "back"}}
    crossed = 'format = 1\ntime_unit = "s"\nloops = [{pv = "y1", mv = "u2", kp = 1.0}]'
    known, guessed = (
        SoftPlant(load_plant("wood-berry"), load_site(saved(site, tuning=tuning))).roles
        for tuning in (crossed, None)
    )
    assert (known.readbacks, known.warnings) == ({"back": "u2"}, [])
    assert guessed.readbacks == {"back": "u1"} and 'assuming "u1"' in guessed.warnings[0]


def test_a_site_for_another_plant_is_refused(tank):
    with pytest.raises(InputError, match="no tag of the site has the name of a signal"):
        SoftPlant(load_plant("wood-berry"), Site.parse({"name": "tank", **tank()}))


def test_noise_is_seeded_and_does_not_depend_on_other_reads(tank):
    raw = {"inputs": {"valve": {}}, "outputs": {"level": {"noise": 0.5}}, "model": {"level": {"valve": 1}}}
    noisy = Plant.parse({"format": 1, "time_unit": "s", **raw})

    def readings(seed, stride):
        plant = SoftPlant(noisy, Site.parse({"name": "tank", **tank()}), seed=seed)
        return [plant.advance(time) or plant.read("level") for time in range(0, 600, stride)]

    assert np.std(readings(1, 1)) == pytest.approx(0.5, rel=0.1)
    assert readings(1, 1)[::5] == readings(1, 5) != readings(2, 5)


def test_sensor_faults_leave_the_true_value_alone(soft, tank):
    site = tank()
    site["tags"]["level"] |= {"type": "int16", "raw": [2000, 0]}  # ten counts a unit, falling
    plant = soft(site)
    do(plant, "drift", tag="level", rate=0.1, at="10s", lasting="30s")
    do(plant, "freeze", tag="level", at="50s")
    do(plant, "move", signal="valve", value=73, at="50s")
    for time, level in ((30, 42), (45, 40), (900, 40)):
        plant.advance(time)
        assert plant.read("level") == pytest.approx(2000 - 10 * level)
    do(plant, "repair")
    assert plant.read("level") == pytest.approx(2000 - 10 * 60)


def test_a_sticky_valve_jumps_and_a_changed_gain_scales(soft, tank):
    plant = soft(tank())
    do(plant, "stick", signal="valve", band=2)
    for output, level in ((64.5, 40), (66, 46), (64.5, 46)):
        plant.write({"valve": output})
        plant.advance(plant.time + 1000)
        assert (plant.read("valve"), plant.read("level")) == pytest.approx((output, level))
    do(plant, "gain", signal="valve", factor=20)
    plant.advance(plant.time + 1000)
    assert plant.read("level") == pytest.approx(40 + 20 * 6)


def test_a_halted_program_serves_old_values_and_moves_nothing(soft, tank):
    plant = soft(tank(watchdog=True))
    plant.write({"heartbeat": 1, "ready": 1})
    plant.write({"valve": 70.0})
    do(plant, "halt", device="plc", at="5s", lasting="1000s")
    plant.advance(500)
    plant.write({"heartbeat": 2, "valve": 90.0})
    assert plant.read("level") == pytest.approx(40 + 7 * rise(5))
    assert (plant.read("echo"), plant.read("active"), plant.plc.outputs[0]) == (1, 1, 70)
    plant.advance(1006)
    assert (plant.read("echo"), plant.read("level")) == pytest.approx((2, 54))


def test_the_handshake_from_invitation_to_shed_and_back(soft, tank):
    plant = soft(with_readback(tank(watchdog=True)), permit=False, record=True)

    def beat(count, valve):
        plant.advance(plant.time + 2)
        plant.write({"valve": valve, "ready": 1, "heartbeat": count})
        return plant.read("active"), plant.read("applied")

    assert beat(65534, 63) == (0, 63)  # no permit
    plant.write({"permit": 1})
    assert beat(65535, 0) == (0, 63)  # far from the value in force
    assert beat(65535, 63) == (0, 63)  # the heartbeat stands still
    assert beat(0, 63.5) == (1, 63.5)
    assert beat(1, 70) == (1, 70)
    plant.advance(100)
    trace = recorder.trace_from(plant.recorder.numbers(), plant.roles.plant, ["plc"])
    assert trace.time[trace.time > 10][trace.active["plc"][trace.time > 10].argmin()] == 20
    assert plant.read("permit") == 0
    assert beat(2, 70) == (0, 70)
    do(plant, "permit", device="plc")
    assert beat(3, 70) == (1, 70)
    plant.write({"ready": 0})
    assert (plant.read("active"), plant.read("permit")) == (0, 1)


def test_with_no_readback_the_mv_tag_follows_local_moves(soft, tank):
    plant = soft(tank(watchdog=True))
    do(plant, "move", signal="valve", value=30)
    plant.write({"valve": 99.0})
    assert (plant.read("valve"), plant.plc.outputs[0]) == (30, 30)


def test_a_full_record_is_refused_rather_than_checked(soft, tank, monkeypatch):
    monkeypatch.setattr(recorder, "MAX_NUMBERS", 100)
    plant = soft(tank(), record=True)
    plant.advance(100)
    with pytest.raises(Refusal, match="over its limit of 100"):
        plant.recorder.numbers()
