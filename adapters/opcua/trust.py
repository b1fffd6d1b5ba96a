"""Checks a server's certificate against server_certificate, or against the trust list in trust_dir."""

from collections.abc import Sequence
from pathlib import Path
from urllib.parse import urlsplit

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm

from loopwright.adapters import certificates
from loopwright.adapters.device import DeviceError
from loopwright.config import InputError, OpcUaSettings
from loopwright.config.errors import read_error

CERTIFICATE_SUFFIXES = (".der", ".pem", ".crt", ".cer")


class TrustList:
    """The trusted certificates and revocation lists, as on disk now. Raises InputError for a bad file."""

    def __init__(self, settings: OpcUaSettings) -> None:
        self._settings = settings
        self._known: list[x509.Certificate] = []
        self._authorities: list[x509.Certificate] = []
        self._revocations: list[x509.CertificateRevocationList] = []
        if pin := settings.server_certificate:
            try:
                self._known.append(certificates.load_certificate(pin))
            except InputError as error:
                raise InputError(f"{error}; fetch the certificate with `loopwright cert trust`") from None
        elif settings.trust_dir:
            self._load_folder(settings.trust_dir)

    def check(self, server: x509.Certificate, issuers: Sequence[x509.Certificate] = ()) -> None:
        """Raise DeviceError unless the server is trusted. Its `issuers` are used only to find revocations."""
        if reason := self._revocation(server, issuers) or self._why_refused(server):
            raise DeviceError(f"the server's certificate {reason}")

    def _revocation(self, server: x509.Certificate, issuers: Sequence[x509.Certificate]) -> str | None:
        chain = [server]
        for certificate in chain:  # it grows until it reaches the roots
            if any(_lists(revoked, certificate) for revoked in self._revocations):
                if certificate is server:
                    return "has been revoked"
                return f"was issued under {certificate.subject.rfc4514_string()}, which has been revoked"
            chain += [
                each for each in (*self._known, *issuers) if each not in chain and _issued(certificate, each)
            ]
        return None

    def _why_refused(self, server: x509.Certificate) -> str | None:
        settings = self._settings
        if server not in self._known:
            if not any(_issued(server, authority) for authority in self._authorities):
                return (
                    f"(SHA-256 {certificates.fingerprint(server)}) is not trusted by "
                    f"{settings.server_certificate or settings.trust_dir}; "
                    "if it is the right certificate, save it with `loopwright cert trust`"
                )
            # A CA issues certificates to many servers, so the host name must match too.
            host = urlsplit(settings.endpoint).hostname
            if host not in (names := [name.lower() for name in certificates.hosts(server)]):
                return f"is for {', '.join(names) or 'no host'}, not for {host}"
        if not certificates.in_date(server) and not settings.allow_expired_certificate:
            return f"{certificates.expiry_notice(server)}; renew it, or set allow_expired_certificate = true"
        return None

    def _load_folder(self, folder: Path) -> None:
        try:
            files = sorted(file for file in folder.iterdir() if not file.name.startswith("."))
        except OSError as error:
            raise read_error(folder, error) from None
        for file in files:
            if file.suffix.lower() in CERTIFICATE_SUFFIXES:
                self._known.append(certificates.load_certificate(file))
            elif file.suffix.lower() == ".crl":
                self._revocations.append(_load_revocations(file))
        self._authorities = [each for each in self._known if _is_authority(each)]


def _load_revocations(path: Path) -> x509.CertificateRevocationList:
    data = certificates.read_der_or_pem(path)
    try:
        return x509.load_pem_x509_crl(data) if b"-----BEGIN" in data else x509.load_der_x509_crl(data)
    except ValueError:
        raise InputError(f"{path}: is not a certificate revocation list in DER or PEM form") from None


def _lists(revoked: x509.CertificateRevocationList, certificate: x509.Certificate) -> bool:
    listed = revoked.get_revoked_certificate_by_serial_number(certificate.serial_number)
    return revoked.issuer == certificate.issuer and listed is not None


def _is_authority(certificate: x509.Certificate) -> bool:
    """Whether it is a CA. Self-signed servers often claim to be one, but what they sign is not trusted."""
    constraints = (each.value for each in certificate.extensions)
    claims = any(isinstance(each, x509.BasicConstraints) and each.ca for each in constraints)
    return claims and certificates.application_uri(certificate) is None and certificates.in_date(certificate)


def _issued(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature, UnsupportedAlgorithm):
        return False
    return True
