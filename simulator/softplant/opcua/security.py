"""Who the soft plant's OPC UA servers are, and whom they let in."""

import ipaddress
import os
import secrets
import socket
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

from asyncua.crypto import cert_gen
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.user_managers import UserManager
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

from loopwright.config import InputError, OpcUaSettings
from loopwright.config.files import read_text, write_whole

SERVER_URI = "urn:loopwright:softplant:server"
_LARGEST_CERTIFICATE = 2**20  # bytes


class Identity(NamedTuple):
    certificate: Path
    private_key: Path

    @classmethod
    def kept_in(cls, folder: Path, uri: str = SERVER_URI, hosts: Iterable[str] = ()) -> "Identity":
        """A self-signed certificate, made the first time, so that a client need trust it only once."""
        identity = cls(folder / "certificate.der", folder / "key.pem")
        if not identity._is_usable():
            try:
                folder.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise InputError(f"{folder}: cannot be made: {error.strerror}") from None
            key = cert_gen.generate_private_key()
            own = dict.fromkeys((socket.gethostname(), "localhost", "127.0.0.1", *hosts))
            names = [x509.UniformResourceIdentifier(uri), *map(_host_name, own)]
            uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]
            certificate = cert_gen.generate_self_signed_app_certificate(key, uri, {}, names, uses, days=3650)
            write_whole(identity.private_key, cert_gen.dump_private_key_as_pem(key), private=True)
            write_whole(identity.certificate, certificate.public_bytes(Encoding.DER))
        return identity

    def _is_usable(self) -> bool:
        try:
            certificate = x509.load_der_x509_certificate(self.certificate.read_bytes())
        except (OSError, ValueError):
            return False
        return self.private_key.is_file() and certificate.not_valid_after_utc > datetime.now(UTC)


class Users(UserManager):
    """Lets in exactly the logins of the site file's devices. asyncua's own manager takes any."""

    def __init__(self, devices: Mapping[str, OpcUaSettings]) -> None:
        self._logins = [
            (each.user, _password(name, each), each.security != "none")
            for name, each in devices.items()
            if not each.user_certificate
        ]
        self._certificates = [
            (_der(each.user_certificate), each.security != "none")
            for each in devices.values()
            if each.user_certificate
        ]

    def admits(self, user_certificate: bytes | None, secure: bool) -> bool:
        return any(
            known == user_certificate and (secure or not needed) for known, needed in self._certificates
        )

    def get_user(
        self, iserver: Any, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> User | None:
        # asyncua passes a user's certificate in place of the channel's. The session has checked the channel.
        if not username and self.admits(certificate, secure=True):
            return User(UserRole.User)
        for user, secret, needs_security in self._logins:
            known = user == (username or None) and secrets.compare_digest(secret, (password or "").encode())
            # asyncua opens a channel with no security for discovery, and would allow a session on it.
            if known and (certificate or not needs_security):
                return User(UserRole.User, username)
        return None


def _host_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host.encode("idna").decode())


def _der(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_CERTIFICATE)
        load = x509.load_pem_x509_certificate if b"-----BEGIN" in data else x509.load_der_x509_certificate
        return load(data).public_bytes(Encoding.DER)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError:
        raise InputError(f"{path}: is not a certificate in DER or PEM form") from None


def _password(device: str, settings: OpcUaSettings) -> bytes:
    if not settings.user:
        return b""
    file, variable = settings.password_file, settings.password_env or ""
    password = read_text(file).strip("\n") if file else os.environ.get(variable)
    if not password:
        raise InputError(f'the device "{device}" has a user, but {file or "$" + variable} holds no password')
    return password.encode()
