import hashlib
import io
import stat
from datetime import UTC, datetime

import pytest

from loopwright.adapters import certificates
from loopwright.adapters.opcua import browse
from support.opcua_mock import shared_server
from support.peers import free_port

ENDPOINT = "opc.tcp://127.0.0.1:4840"


@pytest.fixture
def theirs(monkeypatch):
    """The DER that a stand-in for the network presents."""
    certificate, _ = certificates.make_certificate(days=5)

    async def present(settings):
        return certificate

    monkeypatch.setattr(browse, "server_certificate", present)
    return certificates.der(certificate)


def test_make_writes_a_private_key_and_a_lasting_certificate(cli, tmp_path):
    made = cli("cert", "make", tmp_path / "pki", "--uri", "urn:site:loops", "--json").json
    assert stat.S_IMODE((tmp_path / "pki/client.key").stat().st_mode) == 0o600
    assert made["sha256"] == hashlib.sha256((tmp_path / "pki/client.der").read_bytes()).hexdigest()
    assert (datetime.fromisoformat(made["valid_until"]) - datetime.now(UTC)).days > 4 * 365
    assert "urn:site:loops" in cli("cert", "show", made["certificate"]).out


def test_make_keeps_an_existing_key_unless_forced(cli, tmp_path):
    (tmp_path / "client.key").write_text("old")
    assert cli("cert", "make", tmp_path).code == 2
    assert (tmp_path / "client.key").read_text() == "old"
    assert cli("cert", "make", tmp_path, "--force").code == 0
    assert stat.S_IMODE((tmp_path / "client.key").stat().st_mode) == 0o600


def test_bad_input(cli, tmp_path):
    (tmp_path / "file").write_text("hello")
    for arguments, reason in [
        (("make", tmp_path / "file"), "cannot be made"),
        (("make", tmp_path, "--uri", "Kühler"), "--uri"),
        (("show", tmp_path / "file"), "not a certificate"),
        (("show", "http://127.0.0.1"), "opc.tcp"),
        (("trust", ENDPOINT), "-o FILE"),
        (("trust", ENDPOINT, "-o", tmp_path / "pin", "--fingerprint", "ab"), "64 hexadecimal"),
    ]:
        outcome = cli("cert", *arguments)
        assert outcome.code == 2 and reason in outcome.err


def test_a_server_that_is_absent_or_has_no_certificate(cli):
    absent = f"opc.tcp://127.0.0.1:{free_port()}"
    for endpoint, reason in [(absent, "refused"), (shared_server().endpoint, "no readable certificate")]:
        outcome = cli("cert", "show", endpoint, "--json")
        assert outcome.code == 1 and reason in outcome.json["error"]


def test_trust_saves_only_a_confirmed_certificate(cli, tmp_path, theirs):
    pin = tmp_path / "server.der"
    unconfirmed = cli("cert", "trust", ENDPOINT, "-o", pin)
    assert unconfirmed.code == 2 and hashlib.sha256(theirs).hexdigest() in unconfirmed.err
    assert cli("cert", "trust", ENDPOINT, "-o", pin, "--fingerprint", "0" * 64).code == 1
    assert not pin.exists()
    as_plc_tools_show_it = hashlib.sha1(theirs).digest().hex(":").upper()
    saved = cli("cert", "trust", ENDPOINT, "-o", pin, "--fingerprint", as_plc_tools_show_it)
    assert (saved.code, pin.read_bytes()) == (0, theirs)
    assert "expires on" in saved.err


@pytest.mark.parametrize(("answer", "code"), [("y", 0), ("n", 1)])
def test_trust_asks_at_a_terminal(cli, tmp_path, theirs, monkeypatch, answer, code):
    terminal = io.StringIO(f"{answer}\n")
    terminal.isatty = lambda: True
    monkeypatch.setattr("sys.stdin", terminal)
    assert cli("cert", "trust", ENDPOINT, "-o", tmp_path / "pin").code == code
    assert (tmp_path / "pin").exists() == (answer == "y")


def test_trust_replaces_another_pin_only_when_forced(cli, tmp_path, theirs):
    cli("cert", "make", tmp_path)
    pin = tmp_path / "client.der"
    arguments = ("cert", "trust", ENDPOINT, "-o", pin, "--fingerprint", hashlib.sha256(theirs).hexdigest())
    assert cli(*arguments).code == 2 and pin.read_bytes() != theirs
    assert cli(*arguments, "--force").code == 0 and pin.read_bytes() == theirs


def test_trust_fills_a_site_s_trust_folder(cli, tmp_path, theirs):
    site = tmp_path / "site.toml"
    site.write_text(
        f'[devices.a]\nprotocol="opcua"\nendpoint="{ENDPOINT}"\nsecurity="none"\ntrust_dir="trusted"'
    )
    assert cli("cert", "trust", site, "--fingerprint", hashlib.sha256(theirs).hexdigest()).code == 0
    assert [file.read_bytes() for file in (tmp_path / "trusted").iterdir()] == [theirs]


def test_make_names_the_hosts_that_it_is_given(cli, tmp_path):
    made = cli("cert", "make", tmp_path, "--host", "127.0.0.7", "--host", "Gateway", "--json")
    assert made.json["hosts"].split(", ")[1:] == ["127.0.0.7", "gateway"]
    assert cli("cert", "make", tmp_path / "other", "--host", "a b").code == 2
