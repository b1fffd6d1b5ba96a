"""Loads the OPC UA client's certificates, private keys and password. The password is never shown."""

import os
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from pydantic import SecretStr

from loopwright.adapters import certificates
from loopwright.adapters.opcua.trust import TrustList
from loopwright.config import InputError, OpcUaSettings
from loopwright.config.files import read_text


class OpcUaCredentials:
    """Raises InputError if a secret is missing, or a certificate cannot be used."""

    def __init__(self, settings: OpcUaSettings) -> None:
        self._settings = settings
        self.password = read_password(settings.user, settings.password_env, settings.password_file)
        self.certificate: x509.Certificate | None = None
        self.key: RSAPrivateKey | None = None
        if settings.security != "none" and settings.certificate and settings.private_key:
            self.certificate, self.key = load_identity(settings.certificate, settings.private_key)
        self.user_identity: tuple[x509.Certificate, RSAPrivateKey] | None = None
        if settings.user_certificate and settings.user_private_key:
            self.user_identity = _load_pair(settings.user_certificate, settings.user_private_key)
        TrustList(settings)  # a fault in these files is bad input now, rather than a failed connection later

    def warnings(self) -> list[str]:
        settings, warnings = self._settings, []
        user = self.user_identity[0] if self.user_identity else None
        for certificate, path, key in (
            (self.certificate, settings.certificate, settings.private_key),
            (user, settings.user_certificate, settings.user_private_key),
        ):
            if certificate and (notice := certificates.expiry_notice(certificate)):
                warnings.append(f"the client certificate {path} {notice}")
            if certificate and key and os.access(key, os.F_OK) and key.stat().st_mode & 0o004:
                warnings.append(f"every user can read the private key {key}; run chmod 600 on it")
        if settings.policy == "Basic256":
            warnings.append("the policy Basic256 is deprecated; use Basic256Sha256 once the server offers it")
        return list(dict.fromkeys(warnings))


def _load_pair(certificate_path: Path, key_path: Path) -> tuple[x509.Certificate, RSAPrivateKey]:
    certificate = certificates.load_certificate(certificate_path)
    key = certificates.load_private_key(key_path)
    if certificate.public_key() != key.public_key():
        raise InputError(f"{key_path}: is not the private key of the certificate {certificate_path}")
    return certificate, key


def load_identity(certificate_path: Path, key_path: Path) -> tuple[x509.Certificate, RSAPrivateKey]:
    certificate, key = _load_pair(certificate_path, key_path)
    if certificates.application_uri(certificate) is None:
        raise InputError(
            f"{certificate_path}: has no ApplicationUri; make a certificate with `loopwright cert make`"
        )
    return certificate, key


def read_password(user: str | None, variable: str | None, file: Path | None) -> SecretStr | None:
    if variable:
        text, source = os.environ.get(variable), f"the environment variable {variable}"
    elif file:
        text, source = read_text(file).strip("\n"), str(file)
    else:
        return None
    if not text:
        raise InputError(f'{source} holds no password for the user "{user}"')
    if "\n" in text:
        raise InputError(f"{source} must hold the password alone, on one line")
    return SecretStr(text)
