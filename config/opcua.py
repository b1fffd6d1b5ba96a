"""An OPC UA server in a site file."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Annotated, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from loopwright.config.devices import DeviceSettings
from loopwright.config.errors import Problem
from loopwright.config.schema import (
    Flag,
    Name,
    Raw,
    RelativePath,
    either,
    keyword,
    text_at,
)

Security = Literal["none", "sign", "sign-and-encrypt"]
Policy = Literal["Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"]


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


class OpcUaSettings(DeviceSettings):
    """An OPC UA server. A password comes from the environment or a file, never from the site file."""

    endpoint: Annotated[Name, AfterValidator(_endpoint)] = Field(description='one like "opc.tcp://host:4840"')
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
    allow_clear_password: Flag = False
    allow_expired_certificate: Flag = False

    @property
    def address(self) -> str:
        """The endpoint, with the standard port if it names none."""
        url = urlsplit(self.endpoint)
        return self.endpoint if url.port else url._replace(netloc=f"{url.netloc.rstrip(':')}:4840").geturl()

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        if _holds_login(text_at(raw, "endpoint") or ""):
            yield Problem(
                ("endpoint",), "must not hold a login; give user, and password_env or password_file"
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
