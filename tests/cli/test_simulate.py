import pytest

TUNING = """
format = 1
time_unit = "min"
loops = [{{pv = "y1", mv = "u1", kp = {kp}, ti = 7.2372}}, {{pv = "y2", mv = "u2", kp = 1.9354, ti = 2.6318}}]
"""
STEPS = ("--step", "y1=1@0", "--step", "y2=1@50", "--until", 100)


@pytest.fixture
def simulate(cli, tmp_path):
    def run(*flags, kp=-1.0502):
        (tmp_path / "tuning.toml").write_text(TUNING.format(kp=kp))
        return cli("simulate", "vinante-luyben", tmp_path / "tuning.toml", *flags)

    return run


def test_json_has_the_published_integrals_and_files_are_written(simulate, tmp_path):
    outcome = simulate(*STEPS, "--json", "--csv", tmp_path / "a.csv", "--plot", tmp_path / "a.html")
    assert outcome.code == 0
    assert outcome.json["iae"] == pytest.approx({"y1": 6.700, "y2": 2.142}, rel=0.02)
    assert outcome.json["ise"] == pytest.approx({"y1": 3.041, "y2": 0.890}, rel=0.02)
    assert outcome.json["itae"] == pytest.approx({"y1": 113.7, "y2": 73.8}, rel=0.02)
    assert (tmp_path / "a.csv").read_text().startswith("time (min),y1,y2,y1 setpoint,y2 setpoint,u1,u2\n0,")
    assert "Plotly.newPlot" in (tmp_path / "a.html").read_text()


def test_the_table_says_how_it_was_timed(simulate):
    outcome = simulate(*STEPS, "--period", "6s")
    assert outcome.code == 0
    assert "A scan every 6s. Integrals are over time in min." in outcome.out


def test_a_diverging_loop_gets_no_number(simulate):
    outcome = simulate(*STEPS, "--json", "--period", "6s", kp=-9.0)
    assert outcome.code == 1
    assert outcome.json["iae"] == {"y1": None, "y2": None}
    assert "diverges" in outcome.err
    assert simulate(*STEPS, "--period", "6s", kp=-9.0).out == ""


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        (("--until", 10), "give a step"),
        (("--until", 10, "--step", "y1"), "NAME=SIZE@TIME"),
        (("--until", 10, "--step", "y1=1,5@0"), "NAME=SIZE@TIME"),
        (("--until", "nan", "--step", "y1=1"), "until must be"),
        (("--until", 10, "--step", "y1=1@20"), "before the end at 10 min"),
    ],
)
def test_bad_flags_exit_2(simulate, flags, complaint):
    outcome = simulate(*flags)
    assert outcome.code == 2
    assert complaint in outcome.err


@pytest.mark.parametrize("flag", ["--csv", "--plot"])
def test_a_result_never_overwrites_an_input(cli, column, flag):
    plant, tuning = column.save().with_name("plant.toml"), column.folder / "tuning.toml"
    for victim in (plant, tuning):
        before = victim.read_text()
        outcome = cli("simulate", plant, tuning, "--step", "top=1@0", "--until", "10", flag, victim)
        assert (outcome.code, victim.read_text()) == (2, before)
