"""--report on each command, and what is left on disk when it fails."""

import hashlib

import pytest

from loopwright.config import load_tuning, save_tuning

DESIGN = ("design", "wood-berry", "--method", "blt")


@pytest.fixture
def tuning_file(tmp_path, tuning_of):
    path = tmp_path / "tuning.toml"
    save_tuning(tuning_of({"kp": 0.375, "ti": 8.29}, {"kp": -0.0754, "ti": 23.6}, time_unit="min"), path)
    return path


def test_design_names_the_tuning_that_it_wrote(cli, tmp_path, read_page):
    tuning, report = tmp_path / "t.toml", tmp_path / "r.html"
    outcome = cli(*DESIGN, "-o", tuning, "--report", report, "--json")
    page = read_page(report)
    assert (outcome.code, outcome.json["stable"], page.tone) == (0, True, "sound")
    assert f"t.toml, SHA-256 {hashlib.sha256(tuning.read_bytes()).hexdigest()}" in page.text
    assert float(page.row("settings", "y1")[1]) == load_tuning(tuning).loops[0].kp


def test_verify_leads_with_an_unstable_worst_case(cli, tmp_path, tuning_file, read_page):
    report = tmp_path / "r.html"
    outcome = cli(
        "verify", "wood-berry", tuning_file, "--gain-error", "90%", "--no-margins", "--report", report
    )
    page = read_page(report)
    assert (outcome.code, page.tone) == (1, "failed")
    assert "UNSTABLE within the stated errors" in page.text
    assert "No margins: left out by --no-margins" in page.text


def test_verify_reports_the_limits_that_it_prints(cli, tmp_path, tuning_file, read_page):
    found = cli(
        "verify", "wood-berry", tuning_file, "--safe-ms", 3, "--report", tmp_path / "r.html", "--json"
    )
    (shown,) = read_page(tmp_path / "r.html").row("margins", "Ms within 3, and integrity")
    assert float(shown) == pytest.approx(found.json["period_limits"]["safe"], 0.01)


def test_analyze_leads_with_its_recommendation(cli, tmp_path, read_page):
    assert cli("analyze", "wood-berry", "--report", tmp_path / "r.html").code == 0
    assert "Pair y1 with u1" in read_page(tmp_path / "r.html").text[:200]


def test_compare_has_the_table_that_it_prints(cli, tmp_path, read_page):
    found = cli("compare", "wood-berry", "--report", tmp_path / "r.html", "--json").json
    page = read_page(tmp_path / "r.html")
    rows = {row[0].partition(" (")[0]: row[1:] for row in page.rows["methods"]}
    assert round(float(rows["blt"][0])) == 57
    for name, each in found["methods"].items():
        sums = [each[kind][key] for kind in ("setpoint", "load") for key in ("iae", "ise", "itae")]
        assert list(map(float, rows[name][:6])) == pytest.approx(sums, rel=5e-3)


@pytest.mark.parametrize(
    ("tuning", "report"),
    [("t.toml", "no/r.html"), ("no/t.toml", "r.html"), ("t.toml", "."), ("t.toml", "t.toml")],
)
def test_a_failure_changes_neither_file(cli, tmp_path, tuning, report):
    for name in ("t.toml", "r.html"):
        (tmp_path / name).write_text("old")
    outcome = cli(*DESIGN, "-o", tmp_path / tuning, "--report", tmp_path / report, "--json")
    assert (outcome.code, list(outcome.json)) == (2, ["error"])
    assert {each.name: each.read_text() for each in tmp_path.iterdir()} == {"t.toml": "old", "r.html": "old"}


def test_a_report_never_replaces_what_it_was_made_from(cli, tuning_file):
    before = tuning_file.read_bytes()
    assert cli("verify", "wood-berry", tuning_file, "--no-margins", "--report", tuning_file).code == 2
    assert tuning_file.read_bytes() == before
