import numpy as np
import pytest

from loopwright.config import bundled_plants, load_plant, save_plant
from support.recorded_tests import binary, lagged, respond

ODD = "<b>T</b> [red]"


@pytest.fixture
def record(tmp_path):
    random = np.random.default_rng(3)
    moves = binary(random, 1, 300, 25)
    output = 60 + respond([[lagged(2, 200, 35)]], moves, 10.0) + 0.02 * random.standard_normal(300)
    path = tmp_path / "test.csv"
    table = np.vstack([10 * np.arange(300), 50 + moves, output]).T
    np.savetxt(path, table, "%.6g", ",", header=f'time (s),"valve, main",{ODD}', comments="")
    return [path, "--inputs", '"valve, main"', "--outputs", ODD]


def test_the_plant_file_holds_what_was_reported_and_can_be_tuned(cli, record, tmp_path):
    result = cli("identify", *record, "-o", tmp_path / "plant.toml", "--json").json
    plant, ((low, high),) = load_plant(tmp_path / "plant.toml"), result["gain_interval"][0]
    assert result["fit"][ODD] > 95 and result["pairing_certain"] and result["warnings"] == []
    assert low < 2 < high
    assert plant.transfer(ODD, "valve, main").den[0] == pytest.approx(200, rel=0.02)
    assert plant.uncertainty[ODD]["valve, main"].gain == pytest.approx((high - low) / 4, rel=0.1)
    assert cli("design", tmp_path / "plant.toml", "--json").json["stable"]


def test_names_stay_text_on_the_screen_and_in_the_report(cli, record, tmp_path):
    outcome = cli("identify", *record, "--report", tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert f"certain: {ODD} with valve, main" in outcome.out
    assert "&lt;b&gt;T&lt;/b&gt;" in page and "<b>T</b>" not in page and "<script src" not in page


def test_units_and_ranges_come_from_the_site(cli, record, tmp_path):
    tags = "".join(
        f'[tags."{name}"]\ndevice = "plc"\nnode = "ns=2;i={n}"\nunit = "%"\nrange = [0, 100]\n'
        for n, name in enumerate(["valve, main", ODD])
    )
    head = 'format = 1\nname = "unit"\ntuning = "tuning.toml"\nperiod = "1s"\n[handshake]\nkind = "none"\n'
    device = '[devices.plc]\nprotocol = "opcua"\nendpoint = "opc.tcp://127.0.0.1:4840"\nsecurity = "none"\n'
    (tmp_path / "site.toml").write_text(head + device + tags)
    outcome = cli("identify", *record, "--site", tmp_path / "site.toml", "-o", tmp_path / "plant.toml")
    assert outcome.code == 0, outcome.err
    valve = load_plant(tmp_path / "plant.toml").inputs["valve, main"]
    assert (valve.unit, valve.range, valve.nominal) == ("%", (0, 100), 50)


def test_a_failure_leaves_every_file_as_it_was(cli, record, tmp_path):
    plant, before = tmp_path / "plant.toml", record[0].read_bytes()
    plant.write_text("earlier")
    assert cli("identify", *record, "-o", plant, "--until", "4min").code == 1
    assert cli("identify", *record, "-o", plant, "--report", tmp_path / "no" / "fit.html").code == 2
    assert cli("identify", *record, "-o", record[0]).code == 2
    assert cli("identify", *record, "--validate", record[0]).code == 2
    assert (plant.read_text(), record[0].read_bytes()) == ("earlier", before)


@pytest.mark.parametrize("name", bundled_plants())
def test_a_saved_plant_reads_back(name, tmp_path):
    plant = load_plant(name)
    save_plant(plant, tmp_path / "plant.toml", "two\nlines\x1b")
    again = load_plant(tmp_path / "plant.toml")
    assert again.model_dump(exclude={"model"}) == plant.model_dump(exclude={"model"})
    for output, row in plant.model.items():
        for source, element in row.items():
            other = again.model[output][source]
            wanted = pytest.approx([*element.num, *element.den, element.delay], rel=1e-4)
            assert [*other.num, *other.den, other.delay] == wanted
