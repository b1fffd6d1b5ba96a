"""The TLS certificates and the password with which this instance connects to etcd."""

from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.serialization import load_pem_private_key
from pydantic import SecretStr

from loopwright.adapters.certificates import read_der_or_pem
from loopwright.adapters.opcua.credentials import read_password
from loopwright.config import InputError
from loopwright.config.site.standby import Standby
from loopwright.runtime.threads import in_background


class Tls(NamedTuple):
    """Certificates and key in PEM form, as gRPC takes them."""

    ca: bytes
    certificate: bytes | None
    private_key: bytes | None


class Login(NamedTuple):
    user: str
    password: SecretStr


class EtcdCredentials:
    """Loads them. Raises InputError for an unusable file or password, which gRPC would not explain."""

    def __init__(self, settings: Standby) -> None:
        self._settings = settings
        self.login = _login(settings)
        self.tls = _tls(settings.ca, settings) if settings.ca else None

    async def reread_password(self) -> None:
        """Read the password file again, as the user may have been re-created. On failure keep the old one."""
        if self._settings.password_file:
            with suppress(InputError):
                self.login = await in_background(lambda: _login(self._settings))


def _login(settings: Standby) -> Login | None:
    password = read_password(settings.user, settings.password_env, settings.password_file)
    return Login(settings.user, password) if settings.user and password else None


def _tls(ca: Path, settings: Standby) -> Tls:
    trusted, _ = _certificates(ca)
    if not (settings.certificate and settings.private_key):
        return Tls(trusted, None, None)
    chain, ours = _certificates(settings.certificate)
    key = read_der_or_pem(settings.private_key)
    try:
        public = load_pem_private_key(key, password=None).public_key()
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(
            f"{settings.private_key}: must be a private key in PEM form that has no passphrase"
        ) from None
    if public != ours.public_key():
        raise InputError(f"{settings.private_key}: is not the key of the certificate {settings.certificate}")
    return Tls(trusted, chain, key)


def _certificates(path: Path) -> tuple[bytes, x509.Certificate]:
    """Return the file's contents, and its first certificate."""
    text = read_der_or_pem(path)
    try:
        return text, x509.load_pem_x509_certificates(text)[0]
    except ValueError:
        raise InputError(f"{path}: is not a certificate in PEM form") from None
