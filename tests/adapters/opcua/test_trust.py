"""Whose certificate is accepted, and what is said of our own files and secrets."""

import pytest

from loopwright.adapters import DeviceError, certificates, open_device
from loopwright.adapters.opcua.credentials import OpcUaCredentials
from loopwright.adapters.opcua.trust import TrustList
from loopwright.config import InputError
from support.authorities import Party
from support.devices import opcua

ENDPOINT = "opc.tcp://127.0.0.1:4840"


@pytest.fixture(scope="module")
def ours():
    return certificates.make_certificate(days=10)


def secure(folder, ours, **keys):
    (folder / "client.der").write_bytes(certificates.der(ours[0]))
    (folder / "client.key").write_bytes(certificates.key_bytes(ours[1]))
    (folder / "client.key").chmod(0o600)
    files = {"certificate": folder / "client.der", "private_key": folder / "client.key"}
    files["server_certificate"] = Party("plc").save(folder / "server.der")
    return opcua(ENDPOINT, security="sign-and-encrypt", **files | keys)


def test_a_pin_accepts_that_certificate_alone(tmp_path):
    plc = Party("plc", authority=True)
    trust = TrustList(opcua(ENDPOINT, server_certificate=plc.save(tmp_path / "plc.pem")))
    trust.check(plc.certificate)
    for other in (Party("plc"), Party("child", plc)):
        with pytest.raises(DeviceError, match=f"{certificates.fingerprint(other.certificate)}.*not trusted"):
            trust.check(other.certificate)


def test_a_folder_trusts_its_servers_and_what_its_authorities_issued_for_this_host(tmp_path):
    site, plc = Party("site", authority=True, application=False), Party("plc", authority=True)
    site.save(tmp_path / "site.crt")
    plc.save(tmp_path / "plc.DER")
    (tmp_path / "notes.txt").write_text("not a certificate")
    withdrawn = Party("old", site)
    site.revoke(withdrawn, tmp_path / "site.crl")
    trust = TrustList(opcua(ENDPOINT, trust_dir=tmp_path))
    trust.check(plc.certificate)
    trust.check(Party("new", site).certificate)
    for party, reason in [
        (Party("neighbour", site, host="127.0.0.2"), "is for 127.0.0.2, not for 127.0.0.1"),
        (Party("new", Party("site", authority=True, application=False)), "not trusted"),
        (Party("child", plc), "not trusted"),
        (withdrawn, "revoked"),
    ]:
        with pytest.raises(DeviceError, match=reason):
            trust.check(party.certificate)


def test_nothing_under_a_revoked_authority_is_trusted(tmp_path):
    def authority(name, issuer=None):
        party = Party(name, issuer, authority=True, application=False)
        party.save(tmp_path / f"{name}.der")
        return party

    root = authority("root")
    works, other = authority("works", root), authority("other", root)
    listed = Party("listed", works)
    listed.save(tmp_path / "listed.der")
    servers = [Party("plc", works), Party("deeper", authority("area", works)), listed]
    settings = opcua(ENDPOINT, trust_dir=tmp_path)
    for server in servers:
        TrustList(settings).check(server.certificate)

    root.revoke(works, tmp_path / "root.crl")
    for server in servers:
        with pytest.raises(DeviceError, match="issued under CN=works, which has been revoked"):
            TrustList(settings).check(server.certificate)
    TrustList(settings).check(Party("plc", other).certificate)

    (tmp_path / "works.der").unlink()  # now only the server's own chain shows who issued it
    chain = certificates.der(listed.certificate) + certificates.der(works.certificate)
    with pytest.raises(DeviceError, match="CN=works, which has been revoked"):
        TrustList(settings).check(listed.certificate, certificates.issuers_in(chain))
    with pytest.raises(DeviceError, match="not trusted"):
        TrustList(settings).check(servers[0].certificate)


def test_an_expired_server_is_refused_unless_allowed(tmp_path):
    plc = Party("plc", days=-1)
    pin = plc.save(tmp_path / "plc.der")
    with pytest.raises(DeviceError, match="expired on"):
        TrustList(opcua(ENDPOINT, server_certificate=pin)).check(plc.certificate)
    TrustList(opcua(ENDPOINT, server_certificate=pin, allow_expired_certificate=True)).check(plc.certificate)


def test_a_server_may_append_its_issuers():
    plc, site = Party("plc").certificate, Party("site").certificate
    assert certificates.parse_certificate(certificates.der(plc) + certificates.der(site)) == plc


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_pem_as_windows_saves_it(tmp_path, encoding):
    plc = Party("plc")
    path = plc.save(tmp_path / "plc.pem")
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert certificates.load_certificate(path) == plc.certificate


def test_warnings_of_expiry_and_of_a_key_that_all_can_read(tmp_path, ours):
    credentials = OpcUaCredentials(secure(tmp_path, ours))
    [warning] = credentials.warnings()
    assert f"client.der expires on {ours[0].not_valid_after_utc:%Y-%m-%d}" in warning
    (tmp_path / "client.key").chmod(0o644)
    assert "chmod 600" in credentials.warnings()[1]


def test_files_that_cannot_be_used_are_bad_input(tmp_path, ours):
    (tmp_path / "junk").write_bytes(b"\x30\x82junk")
    (tmp_path / "lines").write_text("user\nsecret\n")
    for keys, reason in [
        ({"certificate": tmp_path / "absent"}, "absent: cannot be read"),
        ({"certificate": tmp_path / "junk"}, "junk: is not a certificate"),
        ({"private_key": tmp_path / "junk"}, "junk: must be an RSA private key"),
        ({"certificate": tmp_path / "server.der"}, "is not the private key of"),
        ({"server_certificate": tmp_path / "absent"}, "cert trust"),
        ({"user": "op", "password_env": "LOOPWRIGHT_NOT_SET"}, "LOOPWRIGHT_NOT_SET holds no password"),
        ({"user": "op", "password_file": tmp_path / "absent"}, "cannot be read"),
        ({"user": "op", "password_file": tmp_path / "lines"}, "on one line"),
    ]:
        with pytest.raises(InputError, match=reason):
            open_device(secure(tmp_path, ours, **keys), [], 1.0)


def test_a_password_file_loses_its_line_end_and_nothing_else(tmp_path):
    (tmp_path / "secret").write_bytes(b"\xef\xbb\xbf p\xc3\xa4ss \r\n")
    credentials = OpcUaCredentials(opcua(ENDPOINT, user="op", password_file=tmp_path / "secret"))
    assert credentials.password.get_secret_value() == " päss "
