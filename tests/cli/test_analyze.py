import pytest

ODD = """format = 1
time_unit = "min"
inputs = { "[bold]a" = {}, b = {} }
outputs = { level = {}, "[/x]" = {} }
model.level = { "[bold]a" = "1/s", b = "2/s" }
model."[/x]" = { "[bold]a" = "3/(5s+1)", b = "1/(2s+1)" }
"""


def test_json_is_in_the_plants_unit(cli):
    result = cli("analyze", "wood-berry", "--json").json
    assert (result["outputs"], result["inputs"]) == (["y1", "y2"], ["u1", "u2"])
    assert result["gain"] == [[12.8, -18.9], [6.6, -19.4]]
    assert result["residence_time"][0] == pytest.approx([17.7, 24])
    assert result["pairing"] == {"y1": "u1", "y2": "u2"}
    found = [result["rga"][0][0], result["rnga"][0][0], result["niederlinski"], result["condition_number"]]
    assert found == pytest.approx([2.0094, 1.5628, 0.49766, 7.4806], 1e-4)
    assert result["warnings"] == []


@pytest.mark.parametrize(("rule", "mv"), [("rnga", "u2"), ("RGA", "u1"), ("erga", "u2"), ("zeta", "u1")])
def test_every_rule(cli, rule, mv):
    assert cli("analyze", "slow-diagonal", "--rule", rule, "--json").json["pairing"]["y1"] == mv
    assert f"by {rule.lower()}" in cli("analyze", "slow-diagonal", "--rule", rule).out


def test_names_stay_text_and_slopes_keep_their_unit(cli, tmp_path):
    (path := tmp_path / "plant.toml").write_text(ODD)
    shown = cli("analyze", path)
    assert "level=b, [/x]=[bold]a" in shown.out
    assert "integrates" in shown.err
    assert cli("analyze", path, "--json").json["gain"][0] == pytest.approx([1, 2])


def test_a_singular_plant_exits_with_1(cli, tmp_path):
    (path := tmp_path / "plant.toml").write_text(ODD.replace("1/(2s", "6/(2s"))
    outcome = cli("analyze", path, "--json")
    assert outcome.code == 1
    assert "singular" in outcome.json["error"]
