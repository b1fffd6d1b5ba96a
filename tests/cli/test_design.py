import tomllib

import pytest

ODD = """format = 1
time_unit = "s"
inputs = { "a,b" = {}, "c=d" = {} }
outputs = { "T,1=x" = {}, y = {} }
model."T,1=x" = { "c=d" = "exp(-s)/(5s+1)" }
model.y = { "a,b" = "exp(-s)/(5s+1)" }
"""


def test_the_file_is_what_was_verified(cli, tmp_path):
    path = tmp_path / "tuning.toml"
    made = cli("design", "wood-berry", "-o", path, "--period", "5s", "--json").json
    judged = cli("verify", "wood-berry", path, "--period", "5s", "--json").json
    assert made["method"] == "optimal"
    assert all(made[key] == judged[key] for key in ("stable", "integrity", "ms", "mt", "ks"))
    written = tomllib.loads(path.read_text())
    assert written["time_unit"] == "min"
    assert [set(loop) for loop in written["loops"]] == [{"pv", "mv", "kp", "ki"}] * 2


def test_the_filter_is_in_the_plants_unit(cli):
    made = cli("design", "wood-berry", "--method", "BLT", "--form", "pid", "--filter", "0.3", "--json").json
    assert [loop["tf"] for loop in made["tuning"]["loops"]] == [0.3, 0.3]


@pytest.mark.parametrize(
    ("flags", "code", "cause"),
    [
        ("alatiqi --method etf --structure sparse", 1, "unstable"),
        ("wood-berry --method blt --detune 2.5 --max-ms 1.2", 1, "limit"),
        ("wood-berry --method blt --weights y1=heavy", 2, "OUTPUT=NUMBER"),
        ("wood-berry --feedforward", 2, "has none"),
        ("wood-berry --method blt --pairing y1=u2,y2=u1", 1, "stable"),
        (
            "wood-berry --method blt --structure full",
            2,
            "methods that do: optimal, etf, etf-erga, decoupler, svd",
        ),
        ("wood-berry --pairing y1", 2, "OUTPUT=INPUT"),
        ("wood-berry --pairing y1=u1,y1=u2", 2, "twice"),
        ("wood-berry --pairing y1=u1,y3=u2", 2, "not an output"),
    ],
)
def test_a_refusal_leaves_the_old_file(cli, tmp_path, flags, code, cause):
    (path := tmp_path / "tuning.toml").write_text("old")
    outcome = cli("design", *flags.split(), "-o", path)
    assert (outcome.code, path.read_text()) == (code, "old")
    assert cause in outcome.err


def test_names_with_commas_can_be_paired(cli, tmp_path):
    (path := tmp_path / "plant.toml").write_text(ODD)
    for pairing in ("T,1=x=c=d, y=a,b", "y=a,b,T,1=x=c=d"):
        assert cli("design", path, "--pairing", pairing, "--json").json["pairing"] == {
            "T,1=x": "c=d",
            "y": "a,b",
        }


def test_the_plant_file_is_not_overwritten(cli, tmp_path):
    (path := tmp_path / "plant.toml").write_text(ODD)
    assert (cli("design", path, "-o", path).code, path.read_text()) == (2, ODD)


def test_a_sparse_design_shows_what_its_terms_buy(cli):
    shown = cli("design", "vinante-luyben", "--max-cross", "1").out
    assert "sparse PI by optimal" in shown
    assert "chosen: 1" in shown


def test_the_method_used_is_shown(cli):
    shown = cli("design", "four-tanks").out
    assert "by optimal" in shown
    assert "nothing was written" in shown
