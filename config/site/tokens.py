"""The token file, which holds the name, the role and the hash of each access token."""

import hashlib
import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, get_args

import tomlkit
from pydantic import AfterValidator, Field

from loopwright.config.errors import Problem
from loopwright.config.files import toml_comment, write_atomically
from loopwright.config.schema import Format, Name, Raw, Table, keyword, load_document, subtables, text_at

Role = Literal["viewer", "operator", "engineer"]
ROLES: tuple[Role, ...] = get_args(Role)  # each role includes the rights of those before it

ADMIN = "admin"  # the name of LOOPWRIGHT_TOKEN, and of the token made at first start
MAX_TOKENS = 1000

_RESERVED_NAMES = {ADMIN, "service", "sighup", "tag"}  # the audit trail's names for other sources


def digest(token: bytes) -> str:
    """Hash a token. It has 256 random bits, so neither a salt nor a slow hash would add anything."""
    return hashlib.sha256(token).hexdigest()


def _plain_name(name: str) -> str:
    if len(name) > 60 or not re.fullmatch(r"\w[\w.@'-]*( [\w.@'-]+)*", name):
        raise ValueError('must be up to 60 letters, digits, spaces and . @ \' - _, such as "night shift"')
    first, *others = name.casefold().split()
    if first in _RESERVED_NAMES or "at" in others:
        word = first if first in _RESERVED_NAMES else "at"
        raise ValueError(f'contains "{word}", which is reserved for the audit trail; choose another name')
    return name


def _sha256(text: str) -> str:
    if not re.fullmatch(r"[0-9a-fA-F]{64}", text):
        raise ValueError("must be 64 hexadecimal digits")
    return text.lower()


class NamedToken(Table):
    """One token, which lets a person or a program use the operator page and the HTTP API."""

    name: Annotated[Name, AfterValidator(_plain_name)] = Field(description="a name for the audit trail")
    """The name that the audit trail shows, unique in the file. It has up to 60 letters, digits, spaces and
    ``. @ ' - _``. It cannot begin with the word ``admin``, ``service``, ``sighup`` or ``tag``, or have
    ``at`` as a later word.
    """
    role: Annotated[Role, keyword(Role)] = Field(description='"viewer", "operator" or "engineer"')
    """A ``"viewer"`` may read loops, alarms, tunings, history and the audit trail. An ``"operator"`` may
    also change set points, modes and outputs, acknowledge alarms, and abort a step test. An ``"engineer"``
    may also retune, undo, reload, run step tests, and move a unit between instances.
    """
    units: tuple[Name, ...] | None = None
    """The names of the units for which the token is valid. By default it is valid for every unit that reads
    this file.
    """
    sha256: Annotated[Name, AfterValidator(_sha256)] = Field(description="the hash of the token")
    """The SHA-256 hash of the token, as 64 hexadecimal digits. The token itself is not stored."""

    def is_valid_for(self, unit: str) -> bool:
        return self.units is None or unit in self.units


class TokenFile(Table):
    """The named tokens that a service accepts. A running unit picks up a change within a second.

    The file holds only hashes, so it can be copied to every machine. Anyone who can write to it can grant
    access.
    """

    format: Format
    """The version of the file format. A file in a newer format is refused, with the advice to upgrade."""
    tokens: tuple[NamedToken, ...] = ()
    """The tokens, up to 1,000."""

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
    """Read the token file. A missing file has no tokens, but an unreadable one is an error."""
    with suppress(OSError):
        try:
            path.lstat()
        except FileNotFoundError:
            return ()
    return TokenFile.parse(load_document(path), str(path)).tokens


def save_tokens(tokens: Iterable[NamedToken], path: Path) -> None:
    entries = [token.model_dump(mode="json", exclude_none=True) for token in tokens]
    TokenFile.parse(document := {"format": 1, "tokens": entries}, str(path))
    comment = toml_comment("Kept by `loopwright token`. These are hashes, not tokens.")
    write_atomically(path, comment + tomlkit.dumps(document))
