import pytest

from loopwright.config import InputError, Transfer, load_unit, save_plant

COIL = {"device": "plc", "table": "coil", "address": 0, "range": [0, 4]}
RELAY = COIL | {"output": "time-proportioned", "cycle_time": "200s"}
MOTOR = COIL | {"output": "three-step", "travel_time": "200s", "lower_tag": "lower"}
WORD = {"device": "plc", "table": "holding", "address": 40, "type": "int16", "range": [0, 4]}


@pytest.fixture
def load(column):
    def with_tags(loop=None, **tags):
        column.site["tags"] |= {
            "lower": {"device": "plc", "table": "coil", "address": 9},
            "sf": {"device": "plc", "table": "holding", "address": 41, "type": "int16"},
            **tags,
        }
        column.site["loops"]["top"] = loop or {}
        return load_unit(column.save())

    return with_tags


@pytest.mark.parametrize(
    ("tags", "complaint"),
    [
        ({"x": WORD | {"scale_tag": "fs"}}, "x.scale_tag.*not one of the"),
        ({"x": WORD | {"scale_tag": "x"}}, "another tag of the same device"),
        ({"x": WORD | {"scale_tag": "bottom"}}, "another tag of the same device"),
        ({"x": WORD | {"scale_tag": "sf", "raw": [0, 9]}}, "give raw or scale_tag"),
        ({"x": WORD | {"scale_tag": "reflux"}}, "also the scale tag of"),
        (
            {"x": WORD | {"raw": [0, 9]}, "y": WORD | {"address": 50, "scale_tag": "x"}},
            "x.raw.*on a scale tag",
        ),
        ({"x": WORD | {"sqrt": True}}, "sqrt needs"),
        ({"x": WORD | {"invalid": [65535]}}, "for 65535, write -1"),
        ({"x": WORD | {"type": "uint16", "invalid": [-32768]}}, "for -32768, write 32768"),
        ({"x": WORD | {"invalid": [8.5]}}, "must be raw counts"),
        ({"x": WORD | {"invalid": 32767}}, "must be an array"),
        ({"x": WORD | {"max_rate": 0}}, "greater than 0"),
        ({"reflux": WORD | {"max_rate": 1}}, "a tag that the service writes"),
        ({"reflux": WORD | {"sqrt": True, "raw": [0, 9]}}, "a tag that the service writes"),
        ({"reflux": WORD | {"raw": [0, 32767], "invalid": [32767]}}, "that the service may write"),
        ({"reflux": COIL | {"output": "pwm"}}, 'must be one of "time-proportioned"'),
        ({"reflux": COIL | {"output": "three-step"}}, r"(?s:travel_time: is missing.*lower_tag: is missing)"),
        ({"reflux": COIL | {"cycle_time": "1min"}}, 'needs output = "time-proportioned"'),
        ({"reflux": COIL | {"min_on": "1s"}}, "min_on.*needs output"),
        ({"reflux": RELAY | {"stale_after": "1h"}}, "on a contact"),
        ({"reflux": RELAY | {"cycle_time": "15s"}}, "at least 2 scan periods"),
        ({"reflux": RELAY | {"min_on": "2min", "min_off": "2min"}}, "at least min_on plus min_off"),
        ({"reflux": MOTOR | {"lower_tag": "top"}}, "also a pv"),
        ({"reflux": MOTOR, "lower": {"device": "plc", "register": 10001}}, "lower.table.*is written"),
        ({"reflux": MOTOR, "steam": MOTOR | {"address": 1}}, "another purpose"),
        ({"x": RELAY}, "no loop moves this tag"),
    ],
)
def test_a_key_that_cannot_work_is_refused(load, tags, complaint):
    with pytest.raises(InputError, match=complaint):
        load(**tags)


@pytest.mark.parametrize("loop", [{"limits": [1, 4]}, {"safe_output": 2}])
def test_a_position_between_the_end_stops_needs_a_readback(load, loop):
    with pytest.raises(InputError, match="only at its end stops"):
        load(loop, reflux=MOTOR)
    assert load(loop | {"readback": "x"}, reflux=MOTOR, x=WORD).written_tags == ("reflux", "steam", "lower")


@pytest.mark.parametrize(
    ("mv", "watchdog", "warnings"),
    [
        (WORD, True, []),
        (COIL, True, ["rounded to 0 or 1"]),
        (RELAY, False, ['only a watchdog in the PLC can switch it off, and "plc" has none']),
        (RELAY | {"cycle_time": "50s"}, True, ["must switch it off when active goes false", "steps of 20 %"]),
        (MOTOR, True, ["must switch it off when active goes false", "is an estimate"]),
    ],
)
def test_check_warns_of_what_contacts_cannot_do(load, column, cli, mv, watchdog, warnings):
    if watchdog:
        column.with_watchdog("1min")
    del column.site["plant"]
    outcome = cli("check", load(reflux=mv | {"address": 20}).path, "--json")
    given = [each for each in outcome.json["warnings"] if '"reflux"' in each]
    assert outcome.code == 0 and all(part in each for part, each in zip(warnings, given, strict=True))


def test_a_tuning_is_verified_with_half_the_cycle_as_dead_time(load, column, cli):
    relay = cli("check", load(reflux=RELAY).path, "--json").json["verdict"]
    refused = cli("check", load(reflux=RELAY | {"cycle_time": "20min"}).path)
    assert refused.code == 1 and "half its cycle_time" in " ".join(refused.err.split())

    plant = load(reflux=WORD).plant
    for row in plant.model.values():  # the plant file is in minutes
        row["reflux"] *= Transfer((1.0,), delay=100 / 60)
    save_plant(plant, column.folder / "plant.toml")
    assert relay["ms"] == pytest.approx(cli("check", column.save(), "--json").json["verdict"]["ms"], rel=1e-3)
