import pytest

from loopwright.config import InputError, ModbusLocation, OpcUaSettings, load_unit
from loopwright.config.site.unit import require_no_overlap


def change(column, path, value):
    *parents, key = path.split(".")
    table = column.site
    for parent in parents:
        table = table.setdefault(parent, {})
    table.pop(key) if value is None else table.update({key: value})


def test_defaults_come_from_the_tags_and_paths_from_the_files_folder(column, monkeypatch, tmp_path_factory):
    monkeypatch.chdir(tmp_path_factory.mktemp("elsewhere"))
    column.site["tags"]["top"] |= {"type": "Float32", "table": "INPUT", "order": "cdab"}
    column.site["tuning"] = ".\\tuning.toml"
    del column.site["loops"]
    unit = load_unit(column.save())
    top = unit.loops["top"]
    assert (top.start, top.limits, top.setpoint_limits) == ("manual", (0, 4), (90, 100))
    assert unit.site.tags["top"].modbus == ModbusLocation("input", 0, "float32", "CDAB")
    assert (unit.site.state_dir, unit.site.period, unit.written_tags) == (
        column.folder / "state",
        10,
        ("reflux", "steam"),
    )


@pytest.mark.parametrize(
    ("number", "table", "address"), [(40001, "holding", 0), (400101, "holding", 100), (30010, "input", 9)]
)
def test_a_manuals_register_number_has_its_own_key(column, number, table, address):
    column.site["tags"]["spare"] = {"device": "plc", "register": number, "type": "int16"}
    column.site["tags"]["reflux"]["address"] = 500
    place = load_unit(column.save()).site.tags["spare"].modbus
    assert (place.table, place.address) == (table, address)


@pytest.mark.parametrize(
    ("path", "value", "reason"),
    [
        ("period", 1, "with its unit"),
        ("period", "0s", 'from "1ms"'),
        ("handshake", None, "handshake: is missing"),
        ("handshake.kind", "watchdog", "handshake.heartbeat: is missing"),
        ("handshake.permit", "top", "has no effect"),
        ("api.listen", "8750", "address and a port"),
        ("api.listen", "0.0.0.0:8750", "tokens over the network unencrypted"),
        ("standby.etcd", ["etcd.invalid:2379"], "reached unencrypted"),
        ("devices.dcs.security", None, "security: is missing"),
        ("devices.plc.protocol", "modbus", 'must be one of "modbus-tcp"'),
        ("devices.plc.write_functions", [5, 22], "needs function 6 or 16 in write_functions"),
        ("devices.plc.write_functions", [3], "must be 5 or 15"),
        ("tags.top.device", "pcl", 'did you mean "plc"'),
        ("tags.top.address", 400001, "write register = 400001, which is holding address 0"),
        ("tags.top.type", None, "type: is missing"),
        ("tags.top.status", "flag", "not one of the"),
        ("tags.bottom.address", 3, "is for Modbus"),
        ("tags.bottom.node", "bottom", "must be a node id"),
        (
            "tags.spare",
            {"device": "plc", "table": "input", "address": 1, "type": "int16"},
            'overlaps the tag "top"',
        ),
        ("tags.bottom.node", "nsu=urn:loopwright:softplant;s=steam", "overlaps"),
        ("tags.reflux.raw", [0, 40000], "must fit int16"),
        ("tags.reflux", {"device": "plc", "register": 30009, "type": "int16", "range": [0, 4]}, "is written"),
        ("tags.steam", None, "tags.steam: is missing; the tuning has it as an mv"),
        ("tags.steam.range", None, "is missing; give it, or set limits in the loop"),
        ("loops.tpo", {}, 'did you mean "top"'),
        ("loops.top.limits", [0, 5], r"must lie within \[0.0, 4.0\]"),
        ("loops.top.setpoint", 9.6, r"must lie within \[90.0, 100.0\]"),
        ("loops.top.safe_output", -1, "must lie within"),
        ("loops.top.readback", "steam", "also the readback"),
        ("loops.top.controlling_tag", "steam", "another purpose"),
        ("loops.top.track_output", 1, "needs interlock"),
        ("loops.top.alarms", {"low": 97, "high": 95}, "must be below high"),
    ],
)
def test_a_mistake_is_refused_with_the_file_and_what_would_be_right(column, path, value, reason):
    change(column, path, value)
    with pytest.raises(InputError, match=f"site.toml: .*{reason}"):
        load_unit(column.save())


def test_an_overlap_is_seen_across_two_names_for_one_device(column):
    column.site["devices"]["again"] = column.site["devices"]["plc"] | {"host": "LocalHost"}
    column.site["tags"]["spare"] = column.site["tags"]["reflux"] | {"device": "again"}
    with pytest.raises(InputError, match='overlaps the tag "reflux"'):
        load_unit(column.save())


def test_a_password_in_the_site_file_is_refused_and_not_echoed(column):
    column.site["devices"]["dcs"]["password"] = "hunter2"
    with pytest.raises(InputError, match="password_") as caught:
        load_unit(column.save())
    assert "hunter2" not in str(caught.value)


def test_the_errors_of_the_tuning_and_the_plant_come_together(column):
    column.tuning["loops"][0]["kpp"] = 1
    column.site["plant"] = "missing.toml"
    with pytest.raises(InputError, match=r"(?s)tuning\.toml.*kpp.*missing\.toml"):
        load_unit(column.save())


def test_a_typo_hides_no_error_between_the_files(column):
    column.site["statedir"] = column.site["handshake"]["knd"] = "x"
    column.site["loops"]["top"]["limits"] = [0.5, 35]
    with pytest.raises(InputError, match=r"(?s)statedir.*must lie within"):
        load_unit(column.save())
    column.site["period"], column.tuning["time_unit"] = 1, "days"
    with pytest.raises(InputError, match=r"(?s)period = 1.*days"):
        load_unit(column.save())


def test_a_bit_may_be_written_unless_its_whole_register_is_too(column):
    bit = {"device": "plc", "table": "holding", "address": 500, "bit": 3}
    column.site["tags"]["flag"] = bit
    column.site["loops"]["top"]["controlling_tag"] = "flag"
    first = load_unit(column.save())
    assert "flag" in first.written_tags

    column.site["tags"]["reflux"] |= {"table": "holding", "address": 499, "type": "int32"}
    with pytest.raises(InputError, match='so is its whole register, as "reflux"'):
        load_unit(column.save())

    del column.site["loops"]["top"]["controlling_tag"]
    column.site["name"] = "second"
    with pytest.raises(InputError, match=r'"reflux" is also written by .* as "flag"'):
        require_no_overlap([first, load_unit(column.save())])

    column.site["tags"]["same"] = bit | {"bit": 11, "order": "BADC"}
    with pytest.raises(InputError, match='overlaps the tag "flag"'):
        load_unit(column.save())


def test_a_keyword_with_spaces_round_it_is_checked_like_the_plain_one():
    with pytest.raises(InputError, match="a secure connection needs it"):
        OpcUaSettings.parse({"protocol": "opcua", "endpoint": "opc.tcp://127.0.0.1", "security": " Sign "})
