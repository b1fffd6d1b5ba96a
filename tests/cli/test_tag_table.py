import json
import threading

import pytest
import tomlkit

from loopwright.adapters.codecs import encode
from loopwright.adapters.modbus import diagnosis
from loopwright.cli.display.connection_check import connection_report
from loopwright.config import InputError, load_unit
from support.modbus_mock import ModbusMock
from support.opcua_mock import shared_server
from support.peers import free_port, libmodbus_rtu, libmodbus_tcp

LEVEL = {"device": "plc", "table": "input", "address": 10, "type": "float32", "range": [0, 100], "unit": "%"}
VALVE = {"device": "plc", "register": 40001, "type": "int16", "raw": [0, 27648], "range": [0, 100]}


@pytest.fixture
def plc():
    with ModbusMock() as mock:
        mock.tables["holding"][0] = 6912
        hold(mock, 10, 63.2)
        yield mock


@pytest.fixture
def look(plc, tmp_path):
    def survey_site(devices=None, period="20ms", settings=None, **tags):
        loop = {"pv": "level", "mv": "valve", "kp": 1.0, "ti": 10.0}
        tuning = {"format": 1, "time_unit": "s", "loops": [loop]}
        site = {"format": 1, "tuning": "tuning.toml", "period": period, "handshake": {"kind": "none"}}
        site["devices"] = {"plc": modbus_at(plc.port), **(devices or {})}
        site["tags"] = {"level": LEVEL, "valve": VALVE, **tags}
        site["loops"] = {"level": settings or {}}
        for name, document in (("tuning", tuning), ("site", site)):
            (tmp_path / f"{name}.toml").write_text(tomlkit.dumps(document))
        return connection_report(load_unit(tmp_path / "site.toml"))

    return survey_site


def modbus_at(port):
    return {"protocol": "modbus-tcp", "host": "127.0.0.1", "port": port, "timeout": "20s"}


def opcua_at(endpoint, **keys):
    return {"protocol": "opcua", "endpoint": endpoint, "security": "none", "timeout": "20s", **keys}


def hold(plc, address, value, order="ABCD"):
    plc.tables["input"].clear()
    plc.tables["input"].update(enumerate(encode(value, "float32", order), address))


def test_a_sound_unit_is_read_and_not_written(look, plc, capsys):
    result = look(**{"[red]x": LEVEL | {"address": 20}})
    result.print()
    assert [line.split() for line in capsys.readouterr().out.splitlines()] == [
        ["tag", "device", "place", "raw", "value", "quality", "type", "access"],
        ["level", "plc", "input", "10", "63.2", "63.2", "%", "good", "float32", "read"],
        ["valve", "plc", "holding", "0", "6912", "25", "good", "int16", "read/write"],
        ["[red]x", "plc", "input", "20", "0", "0", "%", "good", "float32", "read"],
    ]
    assert result.ok and result.as_json()["tags"]["valve"]["value"] == 25
    assert {seen.function for seen in plc.seen} == {3, 4}


@pytest.mark.parametrize(
    ("address", "value", "order", "ok", "hint"),
    [
        (10, 63.2, "CDAB", False, 'word-swapped? With order = "CDAB" it reads 63.2'),
        (10, 50.0, "CDAB", True, 'word-swapped? With order = "CDAB" it reads 50'),  # reads as 2e-41
        (10, 63.2, "DCBA", False, 'byte-swapped? With order = "DCBA" it reads 63.2'),
        (9, 63.2, "ABCD", False, "off by one? With address = 9 it reads 63.2"),
        (11, 63.2, "ABCD", True, "off by one? With address = 11 it reads 63.2"),
    ],
)
def test_hints_at_misplaced_bytes(look, plc, capsys, address, value, order, ok, hint):
    hold(plc, address, value, order)
    result = look()
    result.print()
    assert f"level: hint: {hint}\n" in capsys.readouterr().out
    assert result.ok == ok and not result.as_json()["tags"]["valve"]["hints"]
    assert {seen.function for seen in plc.seen} == {3, 4}


def test_hints_at_refused_addresses(look, plc):
    plc.unmapped = {6, 40021}
    plc.tables["holding"][5] = 77
    one_high = {"device": "plc", "register": 40007, "type": "int16"}
    tags = look(
        a=one_high, b={"device": "plc", "table": "holding", "address": 40021, "type": "int16"}
    ).as_json()["tags"]
    assert tags["a"]["problems"] == ["illegal data address (exception 2)"]
    assert tags["a"]["hints"] == ["off by one? With register = 40006 it reads 77"]
    assert "write register = 40021" in tags["b"]["hints"][0]


@pytest.mark.parametrize(("value", "ok"), [(109.0, True), (111.0, False)])
def test_the_valid_range_decides(look, plc, value, ok):
    hold(plc, 10, value)
    assert look().ok == ok


@pytest.mark.parametrize(("bit", "quality"), [(1, "good"), (0, "bad")])
def test_a_status_bit_marks_its_tag(look, plc, bit, quality):
    plc.tables["discrete"][0] = bit
    result = look(level=LEVEL | {"status": "sound"}, sound={"device": "plc", "register": 10001})
    assert (result.as_json()["tags"]["level"]["quality"], result.ok) == (quality, bool(bit))


def test_all_failures_come_together(look, capsys):
    devices = {"meter": modbus_at(free_port()), "dcs": opcua_at(f"opc.tcp://127.0.0.1:{free_port()}")}
    result = look(devices, flow=LEVEL | {"device": "meter"})
    result.print()
    errors = capsys.readouterr().err
    assert not result.ok and 'device "meter"' in errors and 'device "dcs"' in errors
    tags = json.loads(json.dumps(result.as_json(), allow_nan=False))["tags"]
    assert (tags["flow"]["value"], tags["flow"]["quality"], tags["level"]["quality"]) == (None, "bad", "good")


def test_devices_are_visited_at_once(look, plc):
    both_asked = threading.Barrier(2, timeout=10)

    def meet(seen, reply):
        both_asked.wait()
        plc.tamper = other.tamper = lambda seen, reply: reply
        return reply

    with ModbusMock() as other:
        plc.tamper = other.tamper = meet
        assert look({"other": modbus_at(other.port)}).ok


def test_all_missing_secrets_come_together(look):
    devices = {
        name: opcua_at("opc.tcp://127.0.0.1:4840", user="op", password_env=f"NO_{name}") for name in "AB"
    }
    with pytest.raises(InputError, match=r"NO_A.*\n.*NO_B"):
        look(devices)


@pytest.mark.parametrize("writable", [True, False])
def test_a_written_node_must_be_writable_and_an_uncertain_one_passes(look, writable):
    server = shared_server()
    server.put("valve", 25.0, writable=writable)
    server.put("level", 63.0, writable=False, status="UncertainSubNormal")
    tags = {
        name: {"device": "dcs", "node": server.node(name), "range": [0, 100]} for name in ("valve", "level")
    }
    result = look({"dcs": opcua_at(server.endpoint)}, **tags)
    assert result.ok == writable
    assert result.as_json()["tags"]["level"]["quality"] == "uncertain"


WORD = {"device": "plc", "table": "holding", "address": 50, "type": "int16"}


@pytest.mark.parametrize(
    ("keys", "words", "value", "problem"),
    [
        ({"scale_tag": "sf"}, [2305, 0xFFFF], 230.5, None),
        ({"scale_tag": "sf"}, [2305, 0x8000], None, 'its scale tag "sf" reads -32768'),
        ({"raw": [0, 27648], "range": [0, 80], "sqrt": True}, [6912], 40, None),
        ({"range": [0, 100], "invalid": [-32768]}, [0x8000], -32768, "listed under its invalid key"),
        ({"max_rate": 1e-3}, [77], 77, None),
    ],
)
def test_the_tag_keys_act_as_in_the_service(look, plc, keys, words, value, problem):
    plc.tables["holding"].update(enumerate(words, 50))
    result = look(x=WORD | keys, sf=WORD | {"address": 51})
    report = result.as_json()["tags"]["x"]
    assert (report["value"], result.ok, report["hints"]) == (value, not problem, [])
    assert problem in report["problems"][0] if problem else not report["problems"]


@pytest.mark.parametrize(("address", "hints"), [(70, 0), (150, 1)])
def test_a_scale_tag_that_is_read_in_another_request_is_named(look, plc, address, hints):
    result = look(x=WORD | {"scale_tag": "sf"}, sf=WORD | {"address": address})
    given = result.as_json()["tags"]["x"]["hints"]
    assert result.ok and len(given) == hints and all("read in a different request" in each for each in given)


@pytest.mark.parametrize(
    ("position", "keys", "named"), [(25, {}, False), (22, {}, True), (22, {"readback_tolerance": 4}, False)]
)
def test_a_readback_that_is_apart_from_its_mv_is_named(look, plc, position, keys, named):
    plc.tables["holding"][50] = position
    result = look(settings={"readback": "x", **keys}, x=WORD)
    hints = [hint.partition(":")[0] for hint in result.as_json()["tags"]["x"]["hints"]]
    assert result.ok and hints == ['it reads 22 while "valve" holds 25'] * named


@pytest.mark.parametrize("lower", [0, 1])
def test_a_motor_with_both_contacts_on_fails(look, plc, lower):
    plc.tables["holding"].update({50: 1, 51: lower})
    motor = {"range": [0, 100], "output": "three-step", "travel_time": "1min", "lower_tag": "lower"}
    problems = look(valve=WORD | motor, lower=WORD | {"address": 51}).as_json()["tags"]["valve"]["problems"]
    assert ["both on" in each for each in problems] == [True] * lower


def test_max_rate_is_judged_on_two_readings(look, plc):
    def climb(seen, reply):
        plc.tables["holding"][50] += 500
        return reply

    plc.tables["holding"][50], plc.tamper = 0, climb
    assert (
        "faster than its max_rate" in look(x=WORD | {"max_rate": 1.0}).as_json()["tags"]["x"]["problems"][0]
    )


@pytest.mark.parametrize(
    ("keys", "raw", "advice"),
    [
        ({}, 32767, "invalid = [32767]"),
        ({}, -32768, "invalid = [-32768]"),
        ({"type": "uint32"}, 2**32 - 1, "invalid = [4294967295]"),
        ({"type": "float32"}, -999.9, "invalid = [-999.9]"),
        ({"raw": [0, 1000], "range": [0, 100], "unit": "°C"}, 850, "invalid = [850]"),
        ({"unit": "%"}, 85, None),
        ({}, 32766, None),
    ],
)
def test_a_value_that_looks_like_no_reading_is_named(look, plc, keys, raw, advice):
    plc.tables["holding"].update(enumerate(encode(raw, (WORD | keys)["type"]), 50))
    result = look(x=WORD | keys)
    hints = result.as_json()["tags"]["x"]["hints"]
    assert result.ok and [hint.rpartition("add ")[2] for hint in hints] == (
        [f"{advice} to the tag"] if advice else []
    )


def test_a_boolean_node_as_a_plain_mv_is_named(look):
    server = shared_server()
    server.put("relay", False, "Boolean")
    relay = {"device": "dcs", "node": server.node("relay"), "range": [0, 1]}
    (hint,) = look({"dcs": opcua_at(server.endpoint)}, valve=relay).as_json()["tags"]["valve"]["hints"]
    assert "rounded to 0 or 1" in hint


@pytest.fixture
def diagnose(look, monkeypatch):
    """The survey of a libmodbus device with faults, beside the mock that holds the loop."""
    monkeypatch.setattr(diagnosis, "_PAUSES", (0.4, 3.0))

    def survey_peer(faults, peer=libmodbus_tcp, period="20ms", units=(1,), **keys):
        with peer(**faults) as port:
            place = (
                modbus_at(port) if peer is libmodbus_tcp else {"protocol": "modbus-rtu", "port": str(port)}
            )
            devices = {f"unit{unit}": place | {"unit": unit} | keys for unit in units}
            flow = {"device": "unit1", "register": 30008, "type": "int16"}
            return look(devices, period, flow=flow, valve2=flow | {"register": 40001}).findings

    return survey_peer


@pytest.mark.parametrize(
    ("faults", "options", "warning"),
    [
        ({"busy_every": 3}, {}, 'answered "server device busy (exception 6)" to 4 of the requests'),
        ({"idle_ms": 100}, {"period": "600ms"}, "closes an idle connection within 600ms"),
        ({"one_request": True}, {}, "set connection_per_request = true"),
        ({"one_request": True}, {"connection_per_request": True}, None),
        ({"one_connection": True}, {"units": (1, 2)}, "has only one connection free"),
        ({"echo": True}, {"peer": libmodbus_rtu}, "echoes each request"),
        ({}, {"peer": libmodbus_rtu}, None),
        ({}, {}, None),
    ],
)
def test_a_device_s_limits_are_named_and_pass(diagnose, faults, options, warning):
    findings = diagnose(faults, **options)
    assert findings.ok and findings.tags["flow"].value == 7
    assert [warning in each for each in findings.warnings] == [True] * bool(warning)


def test_a_needed_pause_is_found(diagnose):
    findings = diagnose({"slow_start_ms": 200}, timeout="1s")
    assert "no answer" in findings.failures["unit1"]
    assert findings.warnings == [
        'device "unit1": does not answer straight after connecting; set pause_after_connect = "400ms"'
    ]


def test_devices_that_do_not_share_the_only_connection_are_told_to(diagnose):
    (warning,) = diagnose({"one_connection": True}, units=(1, 2), share_connection=False).warnings
    assert "remove share_connection = false" in warning


def test_a_device_that_goes_mute_after_one_answer_gets_the_key(look, plc):
    answered = set()

    def once(seen, reply):
        first = threading.current_thread() not in answered
        answered.add(threading.current_thread())
        return reply if first else None

    plc.tamper = once
    findings = look({"plc": modbus_at(plc.port) | {"timeout": "100ms"}}).findings
    assert not findings.ok and "set connection_per_request = true" in findings.warnings[0]


def test_a_connection_that_is_closed_unanswered_may_be_another_client_s(look, plc, monkeypatch):
    def close(seen, reply):
        raise ConnectionError

    monkeypatch.setattr(diagnosis, "_PAUSES", (0.01,))
    plc.tamper = close
    assert "Another client may hold its only connection" in look().findings.warnings[0]


def test_gateway_errors_are_named_and_fail_only_if_they_last(look, plc):
    plc.tamper = lambda seen, reply: bytes([seen.function | 0x80, 11]) if len(plc.seen) in (1, 6) else reply
    findings = look().findings
    assert findings.ok and '(exception 11)" to 2 of the requests' in findings.warnings[0]
    plc.tamper = lambda seen, reply: bytes([seen.function | 0x80, 10])
    findings = look().findings
    assert "path unavailable (exception 10); check the unit id" in findings.failures["plc"]
    assert not findings.warnings and {seen.function for seen in plc.seen} == {3, 4}


def test_a_tag_that_stays_busy_gets_no_hint_about_its_address(look, plc):
    plc.tamper = lambda seen, reply: b"\x84\x06" if seen.address == 10 else reply
    level = look().findings.tags["level"]
    assert (level.problems, level.hints) == (["server device busy (exception 6)"], [])
