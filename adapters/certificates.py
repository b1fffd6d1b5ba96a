"""X.509 certificates for OPC UA (OPC 10000-6, 6.2.2) and HTTPS: reading, describing and making them."""

import ipaddress
import secrets
import socket
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from loopwright.config import InputError
from loopwright.config.errors import read_error
from loopwright.config.files import read_text

PrivateKey = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey

EXPIRY_NOTICE = timedelta(days=30)
_LARGEST_FILE = 2**20
_LONGEST_CHAIN = 16
_TWO_BYTE_LENGTH = b"\x30\x82"  # how a DER sequence of 256 to 65535 bytes begins


def read_der_or_pem(path: Path) -> bytes:
    """Return a DER file's bytes, or a PEM file's text, which may have been saved in any encoding."""
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise read_error(path, error) from None
    if len(data) > _LARGEST_FILE:
        raise InputError(f"{path}: is larger than the limit of 1 MiB for a certificate or a key")
    if b"-----BEGIN" not in data.replace(b"\0", b""):
        return data
    lines = (line.strip() for line in read_text(path).split("\n"))
    return "\n".join(filter(None, lines)).encode()


def parse_certificate(data: bytes) -> x509.Certificate:
    """Return the first certificate in PEM or DER data; a server may append its issuers. Raises ValueError."""
    try:
        if b"-----BEGIN" in data:
            certificate = x509.load_pem_x509_certificate(data)
        else:
            size = 4 + int.from_bytes(data[2:4]) if data.startswith(_TWO_BYTE_LENGTH) else len(data)
            certificate = x509.load_der_x509_certificate(data[:size])
        describe(certificate)  # fields are parsed on first use, so any error is raised here
    except (x509.InvalidVersion, x509.DuplicateExtension, x509.UnsupportedGeneralNameType) as error:
        raise ValueError(str(error)) from None
    return certificate


def issuers_in(data: bytes) -> list[x509.Certificate]:
    """Return the certificates that follow the first in a DER chain, as far as they can be read."""
    chain: list[x509.Certificate] = []
    with suppress(ValueError):
        while data and len(chain) < _LONGEST_CHAIN:
            chain.append(parse_certificate(data))
            data = data[len(der(chain[-1])) :]
    return chain[1:]


def load_certificate(path: Path) -> x509.Certificate:
    data = read_der_or_pem(path)
    try:
        return parse_certificate(data)
    except ValueError:
        raise InputError(f"{path}: is not a certificate in DER or PEM form") from None


def load_private_key(path: Path) -> rsa.RSAPrivateKey:
    data = read_der_or_pem(path)
    load = serialization.load_pem_private_key if b"-----BEGIN" in data else serialization.load_der_private_key
    try:
        key = load(data, password=None)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        key = None
    if not isinstance(key, rsa.RSAPrivateKey):
        raise InputError(f"{path}: must be an RSA private key in PEM or DER form, with no passphrase")
    return key


def certificate_bytes(certificate: x509.Certificate, path: Path) -> bytes:
    """Return PEM for a .pem file, and otherwise DER, which is what servers import."""
    pem = path.suffix.lower() == ".pem"
    return certificate.public_bytes(serialization.Encoding.PEM) if pem else der(certificate)


def der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def key_bytes(key: PrivateKey) -> bytes:
    pem, pkcs8 = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    return key.private_bytes(pem, pkcs8, serialization.NoEncryption())


def application_uri(certificate: x509.Certificate) -> str | None:
    return next(iter(_names(certificate, x509.UniformResourceIdentifier)), None)


def hosts(certificate: x509.Certificate) -> list[str]:
    return _names(certificate, x509.DNSName, x509.IPAddress)


def fingerprint(certificate: x509.Certificate) -> str:
    return certificate.fingerprint(hashes.SHA256()).hex()


def thumbprint(certificate: x509.Certificate) -> str:
    """Return the SHA-1 digest, which is what most PLC tools show."""
    return certificate.fingerprint(hashes.SHA1()).hex()


def describe(certificate: x509.Certificate) -> dict[str, str]:
    return {
        "subject": certificate.subject.rfc4514_string(),
        "issuer": certificate.issuer.rfc4514_string(),
        "application_uri": application_uri(certificate) or "",
        "hosts": ", ".join(hosts(certificate)),
        "valid_from": certificate.not_valid_before_utc.isoformat(),
        "valid_until": certificate.not_valid_after_utc.isoformat(),
        "sha256": fingerprint(certificate),
        "sha1": thumbprint(certificate),
    }


def in_date(certificate: x509.Certificate) -> bool:
    return certificate.not_valid_before_utc <= datetime.now(UTC) <= certificate.not_valid_after_utc


def expiry_notice(certificate: x509.Certificate) -> str | None:
    """Return a phrase such as "expired on ..." if a certificate is out of date, or soon will be."""
    now, first, last = datetime.now(UTC), certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if now < first:
        return f"is not valid until {first:%Y-%m-%d %H:%M} UTC"
    if now > last:
        return f"expired on {last:%Y-%m-%d}"
    return f"expires on {last:%Y-%m-%d}" if last - now < EXPIRY_NOTICE else None


def make_certificate(
    days: float, uri: str | None = None, other_hosts: Iterable[str] = ()
) -> tuple[x509.Certificate, rsa.RSAPrivateKey]:
    """Return a self-signed OPC UA application certificate for this machine, and its key."""
    host = socket.gethostname().encode("ascii", "ignore").decode() or "localhost"
    key = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    names: list[x509.GeneralName] = [x509.UniformResourceIdentifier(uri or f"urn:{host}:loopwright")]
    names += dict.fromkeys(map(_host_name, (host, *other_hosts)))
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    roles = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH])
    builder = (
        _self_issued(f"Loopwright@{host}"[:64], key, names, days)
        .add_extension(usage, critical=True)
        .add_extension(roles, critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), critical=False)
    )
    return builder.sign(key, hashes.SHA256()), key


def make_https_certificate(hosts: Iterable[str], days: float) -> tuple[x509.Certificate, PrivateKey]:
    """Return a self-signed certificate, and its key. P-256 handshakes take the least time from the scans."""
    key = ec.generate_private_key(ec.SECP256R1())
    # Verifiers look trusted certificates up by name, so two for one host must not share it.
    builder = _self_issued(f"Loopwright {secrets.token_hex(4)}", key, map(_host_name, hosts), days)
    role = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH])
    return builder.add_extension(role, critical=False).sign(key, hashes.SHA256()), key


def _self_issued(
    subject: str, key: PrivateKey, names: Iterable[x509.GeneralName], days: float
) -> x509.CertificateBuilder:
    """Start a certificate that is valid from yesterday, because PLC clocks lag.

    It is not a CA certificate, so trusting it trusts `names` alone.
    """
    name, now = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, subject)]), datetime.now(UTC)
    return (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + timedelta(days=days))
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
    )


def names_host(certificate: x509.Certificate, host: str) -> bool:
    return str(_host_name(host).value).lower() in (name.lower() for name in hosts(certificate))


def _host_name(host: str) -> x509.DNSName | x509.IPAddress:
    try:
        return x509.IPAddress(ipaddress.ip_address(host.partition("%")[0]))
    except ValueError:
        return x509.DNSName(host if host.isascii() else host.encode("idna").decode())


def _names(certificate: x509.Certificate, *kinds: type[x509.GeneralName]) -> list[str]:
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return []
    return [str(name.value) for name in names if isinstance(name, kinds)]
