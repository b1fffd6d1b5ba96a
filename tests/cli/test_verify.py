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
