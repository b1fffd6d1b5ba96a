import pytest

BLT = """format = 1
time_unit = "min"
loops = [
  { pv = "y1", mv = "u1", kp = 0.37502, ti = 8.2857 },
  { pv = "y2", mv = "u2", kp = -0.0754, ti = 23.606 },
]
"""


@pytest.fixture
def verify(cli, tmp_path):
    def run(text, *flags):
        (path := tmp_path / "tuning.toml").write_text(text)
        return cli("verify", "wood-berry", path, *flags)

    return run


def test_a_stable_tuning(verify):
    outcome = verify(BLT, "--json")
    assert (outcome.code, outcome.json["stable"], outcome.json["integrity"]) == (0, True, True)
    assert (outcome.json["ms"], outcome.json["mt"]) == pytest.approx((2.1049, 1.6555), 1e-3)


def test_a_slow_scan_exits_with_1(verify):
    outcome = verify(BLT, "--period", "5min", "--json")
    assert (outcome.code, outcome.json["stable"], outcome.json["ms"]) == (1, False, None)


def test_a_wrong_sign_is_named(verify):
    outcome = verify(BLT.replace("-0.0754", "0.0754"))
    assert outcome.code == 1
    assert 'raising "u2" lowers "y2"' in outcome.err


def test_an_unknown_signal_is_bad_input(verify):
    outcome = verify(BLT.replace("u2", "u3"))
    assert outcome.code == 2
    assert "tuning.toml" in outcome.err


def test_margins_and_period_limits_come_unasked(verify):
    result = verify(BLT, "--json", "--safe-ms", "3").json
    assert result["margins"]["loops"]["y1"]["gain"] == pytest.approx(5.185, 1e-3)
    assert result["worst_case"] is None
    period = f"{result['period_limits']['safe']}s"
    at_the_limit = verify(BLT, "--json", "--period", period, "--no-margins").json
    assert 2.97 < at_the_limit["ms"] <= 3
    assert at_the_limit["margins"] is None


def test_a_margin_is_never_shown_larger_than_it_is(verify):
    rows = map(str.split, verify(BLT).out.splitlines())
    shown = {row[0]: (float(row[1]), float(row[2][:-1])) for row in rows if row and row[0] in ("y1", "y2")}
    for name, exact in verify(BLT, "--json").json["margins"]["loops"].items():
        for figure, right in zip(shown[name], (exact["gain"], exact["phase"]), strict=True):
            assert 0.99 * right < figure <= right


def test_an_unstable_period_is_told_what_would_do(verify):
    assert "114s to be stable" in " ".join(verify(BLT, "--period", "5min").out.split())
    assert (
        "unstable"
        in verify(BLT.replace("0.37502", "9"), "--period", "1s", "--json").json["left_out"]["period_limits"]
    )


def test_an_unstable_worst_case_exits_with_1(verify):
    outcome = verify(BLT, "--gain-error", "20%", "--no-margins", "--json")
    assert (outcome.code, outcome.json["stable"], outcome.json["worst_case"]["stable"]) == (1, True, False)
    alike = verify(BLT, "--gain-error", "0.2", "--alike")
    assert alike.code == 0
    assert all(
        words in alike.out
        for words in ("Disk margin", "Worst case found: stable", "+20.0%", "2 cases with the same errors")
    )


@pytest.mark.parametrize(
    "flags",
    [
        ("--gain-error", "20"),
        ("--lag-error", "x%"),
        ("--alike",),
        ("--safe-ms", "0"),
        ("--safe-ms", "2", "--no-margins"),
    ],
)
def test_bad_flags_exit_with_2(verify, flags):
    assert verify(BLT, *flags).code == 2
