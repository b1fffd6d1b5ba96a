import openpyxl
import pytest

from loopwright.config import ModbusLocation, load_unit
from loopwright.simulator import Rig

LIST = """\
Unit 3 I/O list
Tag No.,Service,I/O Type,Role,Modbus Address,Data Type,Byte Order,Raw Min,Raw Max,EU Min,EU Max,Units,P&ID
temp1,"Outlet
[standby] # ""x""\x1b",AI,PV,30001,REAL,word swap,,,-20.5,150,°C,D-1
temp2,,AI,CV,300003,INT,,0,27648,0,150,°C,D-1
320.TI-3,Jacket,AI,PV,3x0004,Word,,0,4095,0,200,°C,
feed,,AI,DV,30005,Float,ABCD,,,0,12,m3/h,
SPARE,,AI,,30007,INT,,,,,,,
heater1,,AO,MV,40001,INT,,0,27648,0,100,%,
heater2,,AO,MV,40002,INT,,27648,0,0,100,%,
pump,,DI,,10001,BOOL,,,,,,,
"""
PAIR = "Name,Type,Address,Data type,Range\nt,AI,{},int16,-50 - 150 °C\nv,AO,{},int16,0..100\n"


@pytest.fixture
def init(cli, tmp_path):
    def run(text, *flags):
        (tmp_path / "io.csv").write_text(text, "utf-8")
        return cli("init", tmp_path, "--io-list", tmp_path / "io.csv", *flags)

    return run


@pytest.fixture
def unit(tmp_path):
    return lambda: load_unit(tmp_path / "site.toml")


def test_the_starter_files_pass_check_with_no_warning(cli, tmp_path):
    assert len(cli("init", tmp_path / "new", "--json").json["written"]) == 3
    checked = cli("check", tmp_path / "new" / "site.toml", "--json").json
    assert checked["verdict"]["stable"]
    assert checked["warnings"] == []


def test_the_starter_files_control_the_soft_plant(cli, tmp_path):
    cli("init", tmp_path)
    with Rig(tmp_path / "site.toml", speed=5) as rig:
        rig.command("temp1", mode="auto", setpoint=85.0)
        rig.wait_for(lambda: rig.read("heater1") > 42)
        assert rig.read("heater2") == pytest.approx(40, abs=0.01)


@pytest.mark.soak
def test_a_drafted_site_runs_and_moves_only_what_it_is_told_to(cli, init, tmp_path):
    cli("init", tmp_path / "model")
    init(LIST)
    with Rig(tmp_path / "site.toml", tmp_path / "model" / "plant.toml", speed=5) as rig:
        rig.wait_for(lambda: rig.loops()["temp2"]["quality"] == "good")
        assert {loop["mode"] for loop in rig.loops().values()} == {"manual"}
        rig.command("temp2", output=70.0)
        rig.wait_for(lambda: abs(rig.read("heater2") - 70) < 0.01)
        assert rig.read("heater1") == pytest.approx(40, abs=0.01)


def test_nothing_is_overwritten_unless_forced(cli, tmp_path):
    (tmp_path / "site.toml").write_text("mine")
    refused = cli("init", tmp_path)
    assert refused.code == 2
    assert "--force" in refused.err
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("site.toml", "mine")]
    assert cli("init", tmp_path, "--force").code == 0
    assert load_unit(tmp_path / "site.toml").plant


def test_a_list_becomes_a_site_with_a_placeholder_tuning(init, unit, tmp_path):
    result = init(LIST, "--device", "127.0.0.1:1502#3", "--period", "2s", "--json").json
    site, tuning = unit().site, unit().tuning
    assert (site.plant, site.period, site.devices["plc"].address) == (None, 2, "127.0.0.1:1502 unit 3")
    assert tuning.pairing == {"temp1": "heater1", "temp2": "heater2"}
    assert {(term.kp, term.ki) for term in tuning.terms} == {(0, 0)}
    assert {name: (tag.modbus, tag.raw, tag.range) for name, tag in site.tags.items()} == {
        "temp1": (ModbusLocation("input", 0, "float32", "CDAB"), None, (-20.5, 150)),
        "temp2": (ModbusLocation("input", 2, "int16"), (0, 27648), (0, 150)),
        "320.TI-3": (ModbusLocation("input", 3, "uint16"), (0, 4095), (0, 200)),
        "feed": (ModbusLocation("input", 4, "float32"), None, (0, 12)),
        "heater1": (ModbusLocation("holding", 0, "int16"), (0, 27648), (0, 100)),
        "heater2": (ModbusLocation("holding", 1, "int16"), (27648, 0), (0, 100)),
        "pump": (ModbusLocation("discrete", 0, "bool"), None, None),
    }
    assert '# Outlet [standby] # "x" (pv)\n' in (tmp_path / "site.toml").read_text("utf-8")
    assert result["warnings"] == ["320.TI-3: pv with no mv to pair with; it is only read and recorded"]


def test_a_workbook_of_nodes_with_a_surplus_mv(cli, tmp_path, unit):
    book = openpyxl.Workbook()
    book.active.append(["Tag", "Role", "Node ID", "Min", "Max"])
    for name, role in (("t", "PV"), ("v", "MV"), ("w", "MV")):
        book.active.append([name, role, f"ns=2;s={name}", 0, 1.125])
    book.save(tmp_path / "io.xlsx")
    result = cli("init", tmp_path, "--io-list", tmp_path / "io.xlsx", "--device", "opc.tcp://127.0.0.1:4850")
    assert "w: mv with no pv" in result.err
    assert unit().written_tags == ("v",)
    assert (unit().site.tags["w"].node, unit().site.tags["w"].range) == ("ns=2;s=w", (0, 1.125))
    assert unit().site.devices["server"].address == "opc.tcp://127.0.0.1:4850"


@pytest.mark.parametrize("base", [0, 1])
def test_the_first_address_and_the_table_are_never_guessed(init, unit, base):
    refused = init(PAIR.format(10, 11))
    assert "rows 2, 3: addresses could count from 0 or from 1" in refused.err
    assert "row 2 (t): the address could be in either register table" in refused.err
    assert init(PAIR.format(10, 11), "--address-base", base, "--table", "input").code == 0
    tags = unit().site.tags
    assert (tags["t"].table, tags["t"].address, tags["v"].address) == ("input", 10 - base, 11 - base)
    assert (tags["t"].range, tags["t"].unit) == ((-50, 150), "°C")


def test_a_large_plain_address_is_not_taken_for_a_manual_s_number(init):
    assert "Table column" in init(PAIR.format(32000, 5), "--address-base", 0, "--table", "holding").err


def test_addresses_that_a_spreadsheet_has_formatted(init, unit):
    init(PAIR.format('"30,002"', "40003.0"))
    assert [tag.modbus for tag in unit().site.tags.values()] == [
        ModbusLocation("input", 1, "int16"),
        ModbusLocation("holding", 2, "int16"),
    ]


@pytest.mark.parametrize(
    ("head", "first", "second"),
    [
        ("Offset,Register,Min,Max", "0,30011,0,150", "0,40007,0,100"),
        ("Register,Low,High,Min,Max", "30011,20,80,0,150", "40007,5,95,0,100"),
        ("Register,Range,Lo,Hi", "30011,0-150,20,80", "40007,0-100,5,95"),
        ("Function code,Offset,Range", "FC04,10,0-150", "3/16,6,0-100"),
    ],
)
def test_a_column_is_not_taken_for_its_neighbour(init, unit, head, first, second):
    result = init(f"Tag,Role,Data type,{head}\nt,PV,INT,{first}\nv,MV,INT,{second}", "--table", "holding")
    assert [(tag.modbus, tag.range) for tag in unit().site.tags.values()] == [
        (ModbusLocation("input", 10, "int16"), (0, 150)),
        (ModbusLocation("holding", 6, "int16"), (0, 100)),
    ]
    assert "t, v: integer with no raw range" in result.err


@pytest.mark.parametrize("heading", ["IP address", "Station address"])
def test_tags_of_two_devices_are_not_put_on_one(init, unit, heading):
    init(f"Tag,Role,Data type,Register,Range,{heading}\nt,PV,INT,30001,0-1,3\nv,MV,INT,40001,0-1,4")
    assert len({tag.device for tag in unit().site.tags.values()}) == 2


def test_a_base_that_would_be_ignored_is_refused(init):
    assert "count from 1" in init(PAIR.format(30010, 40010), "--address-base", 0).err


def test_an_address_of_zero_shows_the_base(init, unit):
    assert init(PAIR.format("HR0", 5)).code == 0
    assert unit().site.tags["v"].address == 5


def test_handshake_rows_make_a_watchdog(init, unit):
    rows = "b,heartbeat,40002,uint,\nr,ready,00001,,\np,permit,00002,,\na,active,00003,,\n"
    assert init(PAIR.format(30001, 40001).replace("AI", "PV").replace("AO", "MV") + rows).code == 0
    assert unit().site.watchdogs["plc"].tags == {"heartbeat": "b", "ready": "r", "permit": "p", "active": "a"}


def test_all_mistakes_come_at_once_by_row(init, tmp_path):
    rows = ["a;PV;30001;real;0;1", "b;PV;30002;int;0;1", "a;PV;30009;int;0;1", "c;MV;30020;int;;"]
    rows += ["d;MV;40001;text;0;x", "e;boss;4000A;int;5;1"]
    refused = init("\n".join(["Tag;Role;Address;Data type;Min;Max", *rows]))
    assert refused.code == 2
    for expected in (
        'row 3 (b): register = 30002: overlaps the tag "a"',
        "row 4 (a): has the same tag name as row 2",
        "row 5 (c): is an mv, so it needs a range",
        "row 5 (c): is written",
        'row 6 (d): the data type "text"',
        "row 6 (d): range needs a number at each end",
        'row 7 (e): the role "boss"',
        'row 7 (e): the address "4000A"',
        "row 7 (e): range = [5, 1]",
    ):
        assert expected in refused.err
    assert not (tmp_path / "site.toml").exists()


def test_cv_beside_pv_alone_is_not_guessed(init):
    assert "write PV or MV" in init(PAIR.format(30001, 40001).replace("AI", "PV").replace("AO", "CV")).err
