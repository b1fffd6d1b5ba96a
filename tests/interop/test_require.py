import pytest

from support.peers import require


@pytest.mark.parametrize(("setting", "outcome"), [("", pytest.skip), ("1", pytest.fail)])
def test_a_missing_peer_skips_with_the_reason_but_fails_under_ci(monkeypatch, setting, outcome):
    monkeypatch.setenv("LOOPWRIGHT_REQUIRE_PEERS", setting)
    with pytest.raises((pytest.skip.Exception, pytest.fail.Exception), match="no-such-peer is not") as ending:
        require("no-such-peer")
    assert ending.type is outcome.Exception
