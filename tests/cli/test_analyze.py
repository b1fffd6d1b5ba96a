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


def test_the_output_is_short_and_ends_with_the_recommendation(cli):
    short, long = (cli("analyze", "vinante-luyben", *flags).out for flags in ((), ("--detail",)))
    assert len(short.splitlines()) < 30
    for text in (short, long):
        assert text.index("Admissible") < text.index("Pair y1 with u1, y2 with u2, and use a full controller")
    assert "RARTA" in long and "RARTA" not in short
    assert "-1.353 exp(-0.9559s) / (6.691s + 1)" in long


def test_json_has_the_detail_in_the_plants_unit(cli):
    result = cli("analyze", "vinante-luyben", "--json", "--epsilon", "0.5").json
    coupling = result["coupling"]
    assert (coupling["equivalents"][0]["a1"], result["rarta"][0][0]) == pytest.approx((6.691, 0.95586), 1e-4)
    assert result["recommendation"]["structure"] == "decentralized"
    omega, centres = coupling["curves"]["omega"][99], coupling["curves"]["centres"]
    assert abs(complex(centres["real"][99][0], centres["imag"][99][0])) == pytest.approx(
        2.2 / abs(7j * omega + 1)
    )


def test_the_detail_of_odd_plants(cli, tmp_path):
    wide = ODD.replace("b = {}", "b = {}, spare = {}").replace('b = "2/s"', 'b = "2/s", spare = "0.1/s"')
    (path := tmp_path / "plant.toml").write_text(wide)
    shown = cli("analyze", path, "--detail")
    assert shown.code == 0
    assert all(words in shown.out for words in ("Best inputs", "Not applicable", "[bold]a, b"))
    result = cli("analyze", path, "--json", "--time-limit", "5s").json
    assert result["selection"]["proven"]
    assert result["rarta"] is None and "residence time" in result["not_applicable"]["rarta"]


@pytest.mark.parametrize("flags", [("--epsilon", "2"), ("--epsilon", "nan"), ("--time-limit", "soon")])
def test_bad_flags_exit_with_2(cli, flags):
    assert cli("analyze", "wood-berry", *flags).code == 2
