"""An OPC UA server in a site file."""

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
    either,
    keyword,
    text_at,
)
from loopwright.config.site.devices import DeviceSettings

Security = Literal["none", "sign", "sign-and-encrypt"]
Policy = Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss", "Basic256"]
Step = str | int  # into a structure by name, or into an array by index

_MEMBER = re.compile(r"([^.\[\]]+)(?:\[([0-9]{1,9})\])?")


def steps_of(element: int | None, member: str | None) -> tuple[Step, ...]:
    """The way from a node's value to a tag's number.

    >>> steps_of(3, "Zones[2].High")
    (3, 'Zones', 2, 'High')
    """
    steps: list[Step] = [] if element is None else [element]
    for part in member.split(".") if member else ():
        if not (found := _MEMBER.fullmatch(part)):
            raise InputError('must be like "Level", "Limits.High" or "Zones[2].High"')
        steps += [found[1]] if found[2] is None else [found[1], int(found[2])]
    return tuple(steps)


def checked_member(text: str) -> str:
    steps_of(None, text)
    return text


def _endpoint(text: str) -> str:
    if _holds_login(text):
        return text  # refused among the conflicts, which can leave the value unshown
    with suppress(ValueError):
        address = urlsplit(text)
        if address.scheme == "opc.tcp" and address.hostname and address.port != 0:
            return text
    raise ValueError('must be like "opc.tcp://127.0.0.1:4840"')


def _holds_login(endpoint: str) -> bool:
    return "@" in endpoint


Endpoint = Annotated[Name, AfterValidator(_endpoint)]


class OpcUaSettings(DeviceSettings):
    """An OPC UA server. A password comes from the environment or a file, never from the site file."""

    endpoint: Endpoint = Field(description='one like "opc.tcp://host:4840"')
    redundant_endpoints: tuple[Endpoint, ...] = Field((), max_length=7)
    min_service_level: Annotated[Whole, Field(ge=0, le=255)] | None = None
    ignore_server_state: Flag = False
    security: Annotated[Security, keyword(Security)] = Field(
        description='"sign-and-encrypt", "sign" or "none"'
    )
    policy: Annotated[Policy, keyword(Policy)] = "Basic256Sha256"
    certificate: RelativePath | None = None
    private_key: RelativePath | None = None
    server_certificate: RelativePath | None = None
    trust_dir: RelativePath | None = None
    user: Name | None = None
    password_env: Name | None = None
    password_file: RelativePath | None = None
    user_certificate: RelativePath | None = None
    user_private_key: RelativePath | None = None
    allow_clear_password: Flag = False
    allow_expired_certificate: Flag = False
    allow_read_modify_write: Flag = False

    @property
    def servers(self) -> list[Self]:
        """These settings for each server of a redundant set, or for the only one."""
        return [
            self.model_copy(update={"endpoint": endpoint, "redundant_endpoints": ()})
            for endpoint in (self.endpoint, *self.redundant_endpoints)
        ]

    @property
    def address(self) -> str:
        """The endpoint, with the standard port if it names none."""
        url = urlsplit(self.endpoint)
        return self.endpoint if url.port else url._replace(netloc=f"{url.netloc.rstrip(':')}:4840").geturl()

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        for key in ("endpoint", "redundant_endpoints"):
            if _holds_login(str(raw.get(key))):
                yield Problem((key,), "must not hold a login; give user, and password_env or password_file")
        if isinstance(others := raw.get("redundant_endpoints"), list | tuple):
            endpoints = [str(each).casefold().rstrip("/") for each in (raw.get("endpoint"), *others)]
            if len(set(endpoints)) < len(endpoints):
                yield Problem(("redundant_endpoints",), "names a server twice; list only the other servers")
        yield from either(raw, "user", "user_certificate")
        if ("user_certificate" in raw) != ("user_private_key" in raw):
            yield Problem(
                ("user_certificate",), "and user_private_key go together", raw.get("user_certificate")
            )
        yield from either(raw, "server_certificate", "trust_dir")
        yield from either(raw, "password_env", "password_file")
        if ("user" in raw) != ("password_env" in raw or "password_file" in raw):
            yield Problem(("user",), "and one of password_env and password_file go together", raw.get("user"))
        if (text_at(raw, "security") or "").casefold().startswith("sign"):
            for key in ("certificate", "private_key"):
                if key not in raw:
                    yield Problem((key,), "is missing; a secure connection needs it")
            if "server_certificate" not in raw and "trust_dir" not in raw:
                yield Problem(("server_certificate",), "is missing; pin the server's, or give a trust_dir")
