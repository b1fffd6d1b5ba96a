"""The OPC UA server's own certificate, and its checks of client certificates, users and passwords."""

import fcntl
import hmac
import socket
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.user_managers import UserManager
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPrivateKey
from cryptography.x509 import Certificate

from loopwright.adapters import certificates
from loopwright.adapters.opcua.credentials import load_identity, read_password
from loopwright.adapters.opcua.trust import CERTIFICATE_SUFFIXES
from loopwright.config import InputError
from loopwright.config.files import write_atomically
from loopwright.config.schema import host_and_port, is_loopback
from loopwright.config.site.opcua_server import OpcuaServer

_DAYS = 3650
_WILDCARDS = ("0.0.0.0", "::")
_SIOCGIFADDR = 0x8915  # Linux's request for an interface's IPv4 address


def default_uri() -> str:
    return f"urn:{socket.gethostname().encode('ascii', 'ignore').decode()}:loopwright:server"


def identity(settings: OpcuaServer, state_dir: Path) -> tuple[Certificate, RSAPrivateKey]:
    """Return the site's certificate and key, or else a pair that is made once and then kept."""
    if settings.certificate and settings.private_key:
        return load_identity(settings.certificate, settings.private_key)
    certificate_path, key_path = state_dir / "opcua-server.der", state_dir / "opcua-server.key"
    if not certificate_path.exists():
        certificate, key = certificates.make_certificate(_DAYS, default_uri(), _own_hosts(settings))
        write_atomically(key_path, certificates.key_bytes(key), private=True)
        write_atomically(certificate_path, certificates.der(certificate))
    return load_identity(certificate_path, key_path)


def certificate_warnings(settings: OpcuaServer, state_dir: Path, certificate: Certificate) -> list[str]:
    """Return what is wrong with the certificate. It is never replaced unasked, as clients trust it."""
    notice, host = certificates.expiry_notice(certificate), host_and_port(settings.listen)[0]
    warnings = [f"the server's certificate {notice}"] if notice else []
    hosts = _own_hosts(settings) if host in _WILDCARDS else [host]
    remote = [each for each in hosts if not is_loopback(each)] or hosts
    if not any(certificates.names_host(certificate, each) for each in remote):
        remedy = f"delete {state_dir / 'opcua-server.der'} and restart"
        if settings.certificate:
            remedy = f"make one with `loopwright cert make --host {remote[0]}`"
        warnings.append(
            f"the server's certificate does not name {remote[0]}, so clients may refuse it; "
            f"{remedy}, and have the clients trust the new one"
        )
    return warnings


def _own_hosts(settings: OpcuaServer) -> list[str]:
    """Return the hosts that a client may have in its endpoint URL, besides this machine's name."""
    host = host_and_port(settings.listen)[0]
    loopback = ["localhost", "127.0.0.1", "::1"]
    if host not in _WILDCARDS:
        return [host, *loopback] if is_loopback(host) else [host]
    addresses = []
    with suppress(OSError), socket.socket() as probe:
        for _, name in socket.if_nameindex():
            with suppress(OSError):  # it has no IPv4 address
                answer = fcntl.ioctl(probe, _SIOCGIFADDR, name.encode().ljust(40, b"\0"))
                addresses.append(socket.inet_ntoa(answer[20:24]))
    return addresses + loopback


class Logins(UserManager):
    """Checks each login, where asyncua's own manager would accept any.

    The constructor raises InputError if a password or `trust_dir` cannot be read.
    """

    def __init__(self, settings: OpcuaServer, warn: Callable[[str], None]) -> None:
        self._settings, self._warn = settings, warn
        self._passwords = {
            name: password.get_secret_value().encode()
            for name, user in settings.users.items()
            if (password := read_password(name, user.password_env, user.password_file))
        }
        if settings.trust_dir:
            _trusted(settings.trust_dir)

    def get_user(
        self, iserver: Any, username: str | None = None, password: str | None = None, certificate: Any = None
    ) -> User | None:
        if reason := self._check_channel(certificate) or self._check_login(username, password):
            self._warn(f"refused the login of {(username or 'anonymous')[:60]!r}: {reason}")
            return None
        return User(UserRole.User, username or None)  # asyncua's Anonymous role may not even read

    def _check_channel(self, presented: bytes | None) -> str | None:
        if not self._settings.encrypted:
            return None
        if not presented:  # asyncua opens a channel with no security for discovery, and allows sessions on it
            return "the connection is not encrypted"
        if folder := self._settings.trust_dir:
            try:
                certificate, trusted = certificates.parse_certificate(presented), _trusted(folder)
            except ValueError as error:
                return str(error)
            if certificate not in trusted:
                return f"its certificate (SHA-256 {certificates.fingerprint(certificate)}) is not in {folder}"
            if not certificates.in_date(certificate):
                return f"its certificate {certificates.expiry_notice(certificate)}"
        return None

    def _check_login(self, name: str | None, password: str | None) -> str | None:
        if not name:
            return None if self._settings.admits_anonymous else "a user name is needed"
        matches = hmac.compare_digest(self._passwords.get(name, b""), (password or "").encode())
        return None if matches and name in self._passwords else "the user or the password is wrong"


def _trusted(folder: Path) -> list[Certificate]:
    """Read the trusted certificates. This is done at each login, so a new client needs no restart."""
    try:
        files = [file for file in folder.iterdir() if file.suffix.lower() in CERTIFICATE_SUFFIXES]
    except OSError as error:
        raise InputError(f"{folder}: cannot be read: {error.strerror}") from None
    return [certificates.load_certificate(file) for file in files if not file.name.startswith(".")]
