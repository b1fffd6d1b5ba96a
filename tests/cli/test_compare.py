import pytest

from loopwright.cli.display.output import console

TANK = """format = 1
time_unit = "min"
inputs = { "[red]valve" = {} }
outputs = { level = {} }
disturbances = { draw = {} }
model.level = { "[red]valve" = "0.5 exp(-s)/s", draw = "-0.2 exp(-3s)/s" }
"""


@pytest.fixture
def tank(tmp_path):
    (path := tmp_path / "tank.toml").write_text(TANK)
    return path


def test_the_table_fits_80_columns_with_its_widest_figures(cli, monkeypatch):
    monkeypatch.setattr(console, "width", 80)
    shown = cli("compare", "furnace").out
    assert "…" not in shown
    (row,) = (line.split() for line in shown.splitlines() if line.startswith("blt "))
    assert len(row) == 11 and row[-1] == "yes"


def test_json_is_in_the_plants_unit(cli, tank):
    result = cli("compare", tank, "--json").json
    simc = result["methods"]["simc"]
    assert simc["tuning"]["loops"][0]["ki"] == 0.125
    assert simc["load"]["iae"] == pytest.approx(0.4 / 0.125, 0.01)  # the mv's move over ki
    assert (simc["loads"], simc["settled"], simc["stable"]) == (["draw"], True, True)
    assert "integrates" in result["refused"]["imc"]


def test_with_no_contender_the_answer_is_no(cli, tank):
    outcome = cli("compare", tank, "--max-mt", "0.5", "--form", "pid")
    assert outcome.code == 1
    assert "level=[red]valve" in outcome.out and "no tuning by" in outcome.out


def test_feedforward_is_shown_and_written(cli, tank, tmp_path):
    path = tmp_path / "tuning.toml"
    shown = cli("design", tank, "--feedforward", "-o", path).out
    assert ["feed-forward", "draw", "[red]valve", "0.4", "0", "0", "2"] in map(str.split, shown.splitlines())
    run = cli("simulate", tank, path, "--step", "draw=1@0", "--until", "30", "--period", "1s", "--json")
    assert run.json["iae"]["level"] < 0.02
