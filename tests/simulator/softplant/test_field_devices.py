"""The soft plant as ordinary field devices, against responses worked out by hand."""

import math

import pytest

from loopwright.config import load_plant, load_site
from loopwright.config.scenario import known_names, parse_fault
from loopwright.simulator import Rig
from loopwright.simulator.softplant.model import SoftPlant

COIL = {"device": "plc", "table": "coil", "address": 0, "range": [0.0, 100.0]}
RELAY = COIL | {"output": "time-proportioned", "cycle_time": "20s"}
MOTOR = COIL | {"output": "three-step", "travel_time": "200s", "lower_tag": "lower"}
WORD = {"device": "plc", "table": "holding", "type": "int16"}


@pytest.fixture
def soft(saved, tank):
    """The tank, with a readback `applied`. Its level answers the valve with 2 exp(-1.5s) / (20s + 1)."""

    def make(*faults, readback=True, watchdog=False, **tags):
        site = tank(watchdog)
        site["tags"] |= {"lower": {"device": "plc", "register": "00002"}, "sf": WORD | {"address": 40}} | tags
        if readback:
            site["tags"]["applied"] = WORD | {"address": 20, "type": "float32"}
            site["loops"]["level"]["readback"] = "applied"
        path = saved(site)
        plant = SoftPlant(load_plant(path.with_name("plant.toml")), load_site(path))
        for fault in faults:
            inject(plant, fault)
        return plant

    return make


def inject(plant, fault):
    plant.schedule(parse_fault(fault, known_names(plant.roles.plant, plant.site)))


def at(plant, time, tag):
    plant.advance(time)
    return plant.read(tag)


def ramp_response(age):
    """Of the level, to a valve that began to rise by one unit a second `age` ago."""
    age = max(age - 1.5, 0.0)
    return 2 * (age - 20 * (1 - math.exp(-age / 20)))


def test_a_lagging_valve_is_read_back_and_felt_as_a_second_lag(soft):
    plant = soft("lag signal=valve time_constant=1min")
    plant.write({"valve": 73.0})
    assert (plant.read("valve"), plant.read("applied")) == (73, 63)
    assert at(plant, 60, "applied") == pytest.approx(73 - 10 / math.e)
    two_lags = 1 - (60 * math.exp(-58.5 / 60) - 20 * math.exp(-58.5 / 20)) / 40
    assert plant.read("level") == pytest.approx(40 + 20 * two_lags, abs=0.02)
    assert at(plant, 1e7, "applied") == 73 and plant.read("level") == pytest.approx(60)


def test_a_slow_valve_ramps_until_the_fault_ends(soft):
    plant = soft("travel signal=valve rate=0.5 lasting=100s")
    plant.write({"valve": 73.0})
    assert at(plant, 7, "applied") == pytest.approx(66.5)
    assert at(plant, 45, "level") == pytest.approx(40 + (ramp_response(45) - ramp_response(25)) / 2, abs=0.01)
    plant.write({"valve": 0.0})
    assert (at(plant, 99, "applied"), at(plant, 100, "applied")) == (pytest.approx(46), 0)


def test_an_offset_moves_the_reading_and_not_the_valve(soft):
    plant = soft("offset tag=applied value=-0.8")
    assert (at(plant, 500, "applied"), plant.read("level")) == (pytest.approx(62.2), 40)


def test_a_spike_waits_for_one_read_by_a_client(soft):
    plant = soft(
        "spike tag=level value=150 at=5s", level=WORD | {"address": 9, "raw": [0, 2000], "range": [0, 200]}
    )
    assert at(plant, 4, "level") == 400
    plant.advance(50)
    assert plant.inspect("level") == 150
    assert [at(plant, time, "level") for time in (60, 61)] == [1500, 400]


def test_a_sentinel_is_raw(soft):
    scaled = WORD | {"address": 9, "raw": [0, 2000], "range": [0, 200]}
    plant = soft("sentinel tag=level value=-32768 lasting=3s", level=scaled)
    assert [at(plant, time, "level") for time in (0, 2, 3)] == [-32768, -32768, 400]


@pytest.mark.parametrize("readback", [True, False])
def test_a_register_that_is_not_refreshed_falls_back_at_the_exact_instant(soft, readback):
    plant = soft("fallback signal=valve timeout=10s value=53", readback=readback)
    for time in (9, 18):
        plant.advance(time)
        plant.write({"valve": 63.0})
    assert at(plant, 50, "valve") == 53
    assert plant.read("level") == pytest.approx(40 - 20 * (1 - math.exp(-(50 - 28 - 1.5) / 20)))
    plant.write({"valve": 70.0})
    assert at(plant, 59, "applied" if readback else "valve") == 70


@pytest.mark.parametrize("readback", [True, False])
def test_an_overridden_valve_ignores_writes_now_and_later(soft, readback):
    plant = soft("override signal=valve lasting=100s", readback=readback)
    plant.write({"valve": 10.0})
    assert (at(plant, 200, "valve"), plant.read("level")) == (63, 40)
    plant.write({"valve": 10.0})
    assert plant.plc.outputs[0] == 10


def test_a_scale_tag_starts_as_fine_as_fits_and_the_counts_follow_it(soft):
    scaled = WORD | {"scale_tag": "sf"}
    plant = soft(
        level=scaled | {"address": 9, "range": [0, 200]}, valve=scaled | {"address": 0, "range": [0, 100]}
    )
    assert [plant.read(tag) for tag in ("sf", "level", "valve")] == [-2, 4000, 6300]
    plant.write({"sf": -1})
    plant.write({"valve": 705})
    assert (plant.read("level"), plant.read("applied")) == (400, 70.5)
    plant.write({"sf": -32768})
    assert [plant.read(tag) for tag in ("sf", "level", "applied")] == [-32768, 400, 70.5]


def test_a_square_root_transmitter_sends_the_square_and_drifts_in_flow(soft):
    plant = soft(
        "drift tag=level rate=1",
        level=WORD | {"address": 9, "raw": [4000, 20000], "range": [0, 80], "sqrt": True},
    )
    assert (plant.read("level"), at(plant, 20, "level")) == (8000, pytest.approx(13000))


def test_a_relay_is_all_or_nothing_and_is_read_back_as_its_mean(soft):
    plant = soft(valve=RELAY)
    assert (at(plant, 100, "valve"), plant.read("applied"), plant.read("level")) == (0, 63, 40)
    plant.write({"valve": 1})
    assert at(plant, 105, "level") == pytest.approx(40 + 74 * (1 - math.exp(-3.5 / 20)))
    plant.write({"valve": 0})
    assert at(plant, 120, "applied") == pytest.approx(25)


def test_an_overridden_relay_keeps_its_mean_though_it_was_on(soft):
    plant = soft("override signal=valve at=42s", valve=RELAY)
    for time, state in ((0, 1), (5, 0), (20, 1), (25, 0), (40, 1), (45, 0), (60, 1)):
        plant.advance(time)
        plant.write({"valve": state})
    assert (at(plant, 1000, "applied"), plant.read("valve")) == (pytest.approx(25), 0)
    assert plant.read("level") == pytest.approx(40 + 2 * (25 - 63))


def test_a_motor_runs_stalls_between_both_contacts_and_stops_at_its_end(soft):
    plant = soft(valve=MOTOR)
    plant.write({"valve": 1})
    assert at(plant, 14, "applied") == pytest.approx(70)
    assert plant.read("level") == pytest.approx(40 + ramp_response(14) / 2, abs=0.05)
    plant.write({"lower": 1})
    assert at(plant, 30, "applied") == pytest.approx(70)
    plant.write({"valve": 0})
    assert [at(plant, time, "applied") for time in (50, 500)] == [pytest.approx(60), 0]


@pytest.mark.parametrize(("fault", "position"), [("fallback timeout=10s", 68), ("override at=4s", 65)])
def test_a_motor_stops_when_its_contacts_time_out_or_are_overridden(soft, fault, position):
    plant = soft(f"{fault} signal=valve", valve=MOTOR)
    plant.write({"valve": 1})
    assert (at(plant, 60, "applied"), plant.read("valve")) == (pytest.approx(position), 0)


@pytest.mark.parametrize("protocol", ["modbus", "opcua"])
def test_the_service_runs_a_motor_valve_on_a_scaled_pv_through_real_servers(saved, tank, protocol):
    site = tank()
    site["period"], site["loops"]["level"] = "1s", {"start": "auto", "setpoint": 60.0, "readback": "applied"}
    site["tags"] = {
        "level": WORD | {"address": 0, "range": [0, 200], "scale_tag": "sf", "max_rate": 5.0},
        "sf": WORD | {"address": 1},
        "applied": WORD | {"address": 2, "raw": [0, 27648], "range": [0, 100]},
        "valve": MOTOR,
        "lower": {"device": "plc", "table": "coil", "address": 5},
    }
    if protocol == "opcua":
        site["devices"]["plc"] = {
            "protocol": "opcua",
            "endpoint": "opc.tcp://127.0.0.1:4840",
            "security": "none",
        }
        for name, tag in site["tags"].items():
            kept = {key: value for key, value in tag.items() if key not in ("table", "address", "type")}
            site["tags"][name] = kept | {"node": f"ns=2;s={name}"}
    with Rig(saved(site), speed=40, strict=True) as rig:
        rig.wait_for(lambda: abs(rig.read("level") - 60) < 1)
        rig.do("spike", tag="level", value=190)
        rig.wait_for(lambda: rig.read("level") < 100)  # the service has read it
        rig.do("travel", signal="valve", rate=1e-6)  # so that the next pulse does not end by itself
        rig.command("level", mode="manual", output=10.0)
        rig.wait_for(lambda: rig.read("lower") == 1)
        assert rig.stop_service() == 0
        assert (rig.read("valve"), rig.read("lower")) == (0, 0)


def test_run_warns_of_a_coil_as_a_plain_mv(saved, tank):
    site = tank()
    site["tags"]["valve"] = COIL | {"range": [0, 1]}
    with Rig(saved(site), speed=10) as rig:
        rig.wait_for(lambda: "its output is rounded to 0 or 1" in rig.logs()["service"])
        assert rig.stop_service() == 0
