import hashlib
import tomllib

import pytest


def test_tokens_are_added_listed_and_revoked_and_only_hashes_are_kept(column, cli):
    column.site["api"] = {"tokens": "shared/tokens.toml"}
    site, file = column.save(), column.folder / "shared" / "tokens.toml"
    token = cli("token", "add", site, "Jürgen Groß", "--role", "Operator").out.strip()
    assert cli("token", "add", site, "wall", "--all-units", "--json").json["token"] != token
    assert token not in file.read_text()
    assert (
        tomllib.loads(file.read_text())["tokens"][0]["sha256"] == hashlib.sha256(token.encode()).hexdigest()
    )
    assert cli("token", "list", site, "--json").json["tokens"] == [
        {"name": "Jürgen Groß", "role": "operator", "units": ["column"]},
        {"name": "wall", "role": "viewer", "units": None},
    ]
    assert cli("token", "revoke", site, "Jürgen Groß").code == 0
    assert cli("token", "list", site).out.split() == ["name", "role", "units", "wall", "viewer", "(all)"]


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (["add", "ANNA"], "already"),
        (["add", "Admin"], "reserved for the audit trail"),
        (["add", "anna at 10.0.0.1"], "reserved for the audit trail"),
        (["add", "ben\n"], "letters"),
        (["add", "ben", "--role", "root"], '"operator"'),
        (["revoke", "ana"], 'did you mean "anna"'),
    ],
)
def test_a_mistake_changes_nothing(column, cli, arguments, reason):
    site, file = column.save(), column.folder / "state" / "tokens.toml"
    cli("token", "add", site, "anna")
    before = file.read_text()
    outcome = cli("token", arguments[0], site, *arguments[1:])
    assert (outcome.code, reason in outcome.err, file.read_text()) == (2, True, before)
