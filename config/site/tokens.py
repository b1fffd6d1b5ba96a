"""The file of named tokens. It holds only their hashes, so that it is no secret."""

import hashlib
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, get_args

import tomlkit
from pydantic import AfterValidator, Field

from loopwright.config.errors import Problem
from loopwright.config.files import write_whole
from loopwright.config.schema import Format, Name, Raw, Table, keyword, load_document, subtables, text_at

Role = Literal["viewer", "operator", "engineer"]
ROLES: tuple[Role, ...] = get_args(Role)  # each may do all that the ones before it may

ADMIN = "admin"  # the name of LOOPWRIGHT_TOKEN, and of the token made at first start
MAX_TOKENS = 1000

_TAKEN_NAMES = {ADMIN, "service", "sighup", "tag"}  # the audit trail uses these itself


def digest(token: bytes) -> str:
    """A token is 256 random bits, so neither a salt nor a slow hash would add anything."""
    return hashlib.sha256(token).hexdigest()


def _plain_name(name: str) -> str:
    if len(name) > 60 or not re.fullmatch(r"\w[\w.@'-]*( [\w.@'-]+)*", name):
        raise ValueError('must be up to 60 letters, digits, spaces and . @ - _, such as "night shift"')
    first, *others = name.casefold().split()
    if first in _TAKEN_NAMES or "at" in others:
        raise ValueError("has a word that the audit trail uses itself; choose another name")
    return name


def _sha256(text: str) -> str:
    if not re.fullmatch(r"[0-9a-fA-F]{64}", text):
        raise ValueError("must be 64 hexadecimal digits")
    return text.lower()


class NamedToken(Table):
    """Without `units`, it holds for every unit that reads the file."""

    name: Annotated[Name, AfterValidator(_plain_name)] = Field(description="a name for the audit trail")
    role: Annotated[Role, keyword(Role)] = Field(description='"viewer", "operator" or "engineer"')
    units: tuple[Name, ...] | None = None
    sha256: Annotated[Name, AfterValidator(_sha256)] = Field(description="the hash of the token")

    def holds_for(self, unit: str) -> bool:
        return self.units is None or unit in self.units


class TokenFile(Table):
    format: Format
    tokens: tuple[NamedToken, ...] = ()

    @classmethod
    def _conflicts(cls, raw: Raw) -> Iterable[Problem]:
        entries = list(subtables(raw, "tokens"))
        if len(entries) > MAX_TOKENS:
            yield Problem(("tokens",), f"has more than the limit of {MAX_TOKENS} tokens")
        for key in ("name", "sha256"):
            seen = set()
            for n, entry in entries:
                if value := text_at(entry, key):
                    if value.casefold() in seen:
                        yield Problem(("tokens", n, key), "belongs to another token already", value)
                    seen.add(value.casefold())


def load_tokens(path: Path) -> tuple[NamedToken, ...]:
    """A file that is not there has no tokens. One that is out of reach is an error."""
    with suppress(OSError):
        try:
            path.lstat()
        except FileNotFoundError:
            return ()
    return TokenFile.parse(load_document(path), str(path)).tokens


def save_tokens(tokens: Iterable[NamedToken], path: Path) -> None:
    entries = [token.model_dump(mode="json", exclude_none=True) for token in tokens]
    TokenFile.parse(document := {"format": 1, "tokens": entries}, str(path))
    write_whole(
        path, "# Kept by `loopwright token`. These are hashes, not tokens.\n" + tomlkit.dumps(document)
    )
