"""The settings of an OPC UA device in a site file, and paths into its arrays and structures."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from loopwright.config.errors import InputError, Problem
from loopwright.config.schema import (
    Flag,
    Name,
    Raw,
    RelativePath,
    Whole,
    both_or_neither,
    keyword,
    keyword_at,
    login_conflicts,
    not_both,
)
from loopwright.config.site.devices import DeviceSettings

Security = Literal["none", "sign", "sign-and-encrypt"]
Policy = Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss", "Basic256"]
Step = str | int  # a structure's member by name, or an array's element by index

_MEMBER = re.compile(r"([^.\[\]]+)(?:\[([0-9]{1,9})\])?")


def value_path(element: int | None, member: str | None) -> tuple[Step, ...]:
    """Return the path from a node's value to a tag's number, as array indexes and member names.

    >>> value_path(3, "Zones[2].High")
    (3, 'Zones', 2, 'High')
    """
    steps: list[Step] = [] if element is None else [element]
    for part in member.split(".") if member else ():
        if not (found := _MEMBER.fullmatch(part)):
            raise InputError('must be like "Level", "Limits.High" or "Zones[2].High"')
        steps += [found[1]] if found[2] is None else [found[1], int(found[2])]
    return tuple(steps)


def checked_member(text: str) -> str:
    value_path(None, text)
    return text


def _endpoint(text: str) -> str:
    if _contains_login(text):
        return text  # `_conflicts` refuses it, without showing the password in the message
    with suppress(ValueError):
        address = urlsplit(text)
        if address.scheme == "opc.tcp" and address.hostname and address.port != 0:
            return text
    raise ValueError('must be like "opc.tcp://127.0.0.1:4840"')


def _contains_login(endpoint: str) -> bool:
    return "@" in endpoint


Endpoint = Annotated[Name, AfterValidator(_endpoint)]


class OpcUaSettings(DeviceSettings):
    """A device with the protocol ``opcua``, which is an OPC UA server or a redundant set of servers.

    A password comes from an environment variable or a file, never from the site file.
    """

    endpoint: Endpoint = Field(description='one like "opc.tcp://host:4840"')
    """The server's URL, such as ``"opc.tcp://10.0.4.11:4840"``. The default port is 4840. A URL that
    contains a user name or a password is refused.
    """
    redundant_endpoints: tuple[Endpoint, ...] = Field((), max_length=7)
    """The URLs of up to seven other servers in a redundant set, which all get the same security and login.
    At each connect, Loopwright uses the running server with the highest ServiceLevel. Use ``trust_dir``
    unless the servers share one certificate.
    """
    min_service_level: Annotated[Whole, Field(ge=0, le=255)] | None = None
    """The lowest ServiceLevel at which the server is used, where 0 accepts any. The default is 2, with
    one exception, because some servers never set their level. A server is also used at level 0 if it
    declares no redundancy and has shown only 0 since the service started. If your server uses 0 for
    maintenance, write ``min_service_level = 2``, which removes the exception.
    """
    ignore_server_state: Flag = False
    """Use the server even if its ServerState is not Running."""
    security: Annotated[Security, keyword(Security)] = Field(
        description='"sign-and-encrypt", "sign" or "none"'
    )
    """Whether messages are signed and encrypted. Anything but ``"none"`` needs ``certificate``,
    ``private_key``, and either ``server_certificate`` or ``trust_dir``.
    """
    policy: Annotated[Policy, keyword(Policy)] = "Basic256Sha256"
    """The security policy. The deprecated ``"Basic256"`` is used only if it is named here, and gives a
    warning.
    """
    certificate: RelativePath | None = None
    """Loopwright's client certificate, in DER or PEM. ``loopwright cert make`` creates one, and the server
    must trust it.
    """
    private_key: RelativePath | None = None
    """The private key of ``certificate``, in DER or PEM. It must be an RSA key with no passphrase."""
    server_certificate: RelativePath | None = None
    """The one server certificate to accept. ``loopwright cert trust`` fetches and saves it."""
    trust_dir: RelativePath | None = None
    """A folder of trusted server certificates, certificate authorities and revocation lists, in place of
    ``server_certificate``. It is read at every connect.
    """
    user: Name | None = None
    """The user name to log in with. It needs ``password_env`` or ``password_file``. With neither ``user``
    nor ``user_certificate``, the login is anonymous.
    """
    password_env: Name | None = None
    """The name of the environment variable that holds the password of ``user``."""
    password_file: RelativePath | None = None
    """A file that holds the password of ``user`` on one line, in place of ``password_env``."""
    user_certificate: RelativePath | None = None
    """A certificate to log in with, in place of ``user``. It needs ``user_private_key``, and the server
    must trust it as a user.
    """
    user_private_key: RelativePath | None = None
    """The private key of ``user_certificate``."""
    allow_clear_password: Flag = False
    """Send the password in three cases that are otherwise refused: it could be read on the network, only a
    deprecated policy protects it, or the server's certificate is not checked.
    """
    allow_expired_certificate: Flag = False
    """Accept a trusted server certificate that is out of date."""
    allow_read_modify_write: Flag = False
    """If the server cannot take a write to one number of an array or a structure, read the whole value,
    change the number and write it all back. This undoes any change that someone else makes in between.
    Allow it only if nothing else writes that value, not even the PLC's program.
    """

    @property
    def servers(self) -> list[Self]:
        """One copy of these settings for each server of a redundant set, or for the only server."""
        return [
            self.model_copy(update={"endpoint": endpoint, "redundant_endpoints": ()})
            for endpoint in (self.endpoint, *self.redundant_endpoints)
        ]

    @property
    def address(self) -> str:
        """The endpoint, with the standard port 4840 if it names none."""
        url = urlsplit(self.endpoint)
        return self.endpoint if url.port else url._replace(netloc=f"{url.netloc.rstrip(':')}:4840").geturl()

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        for key in ("endpoint", "redundant_endpoints"):
            if _contains_login(str(raw.get(key))):
                yield Problem((key,), "must not contain a login; give user and password_env or password_file")
        if isinstance(others := raw.get("redundant_endpoints"), list | tuple):
            endpoints = [str(each).casefold().rstrip("/") for each in (raw.get("endpoint"), *others)]
            if len(set(endpoints)) < len(endpoints):
                yield Problem(("redundant_endpoints",), "names a server twice; list only the other servers")
        yield from not_both(raw, "user", "user_certificate")
        yield from both_or_neither(raw, "user_certificate", "user_private_key")
        yield from not_both(raw, "server_certificate", "trust_dir")
        yield from login_conflicts(raw)
        if keyword_at(raw, "security").startswith("sign"):
            for key in ("certificate", "private_key"):
                if key not in raw:
                    yield Problem((key,), "is missing; a secure connection needs it")
            if "server_certificate" not in raw and "trust_dir" not in raw:
                yield Problem(("server_certificate",), "is missing; give its path, or a trust_dir instead")
