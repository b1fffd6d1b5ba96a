"""The certificate of the soft plant's OPC UA servers, and the logins that they accept."""

import os
import secrets
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.user_managers import UserManager

from loopwright.adapters import certificates
from loopwright.adapters.certificates import load_certificate
from loopwright.config import InputError, OpcUaSettings
from loopwright.config.files import read_text, write_atomically

SERVER_URI = "urn:loopwright:softplant:server"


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
                raise InputError(f"{folder}: cannot create the folder: {error.strerror}") from None
            certificate, key = certificates.make_certificate(3650, uri, ("localhost", "127.0.0.1", *hosts))
            write_atomically(identity.private_key, certificates.key_bytes(key), private=True)
            write_atomically(identity.certificate, certificates.der(certificate))
        return identity

    def _is_usable(self) -> bool:
        try:
            return self.private_key.is_file() and certificates.in_date(load_certificate(self.certificate))
        except InputError:
            return False


class Users(UserManager):
    """Accepts only the logins of the site file's devices. asyncua's own manager accepts any."""

    def __init__(self, devices: Mapping[str, OpcUaSettings]) -> None:
        self._logins = [
            (each.user, _password(name, each), each.security != "none")
            for name, each in devices.items()
            if not each.user_certificate
        ]
        self._certificates = [
            (certificates.der(load_certificate(each.user_certificate)), each.security != "none")
            for each in devices.values()
            if each.user_certificate
        ]

    def admits(self, user_certificate: bytes | None, secure: bool) -> bool:
        return any(secure or not needed for known, needed in self._certificates if known == user_certificate)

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


def _password(device: str, settings: OpcUaSettings) -> bytes:
    if not settings.user:
        return b""
    file, variable = settings.password_file, settings.password_env or ""
    password = read_text(file).strip("\n") if file else os.environ.get(variable)
    if not password:
        raise InputError(f'the device "{device}" has a user, but {file or "$" + variable} holds no password')
    return password.encode()
