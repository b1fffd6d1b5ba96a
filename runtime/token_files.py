"""The location of a unit's token file, and finding or creating its admin token."""

import os
import secrets
from pathlib import Path

import structlog

from loopwright.config import InputError
from loopwright.config.errors import ResourceError
from loopwright.config.files import read_text, write_atomically
from loopwright.config.site.site import SiteAccess
from loopwright.runtime.state.database import set_aside

TOKEN_VARIABLE = "LOOPWRIGHT_TOKEN"


def token_file(site: SiteAccess) -> Path:
    """Return the path of the file of named tokens."""
    return site.api.tokens or site.state_dir / "tokens.toml"


def token_path(site: SiteAccess) -> Path:
    """Return the path of the file that holds the admin token."""
    return site.state_dir / "token"


def new_token() -> str:
    """Return a random token. The prefix keeps it from starting with a dash, like a command-line flag."""
    return "lw_" + secrets.token_urlsafe(32)


def find_token(site: SiteAccess) -> str | None:
    """Return the admin token from the environment, or else the one that was made at the first start."""
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    if not token and os.path.exists(token_path(site)):  # noqa: PTH110 (Path.exists raises if forbidden)
        token = read_text(token_path(site)).strip()
    if not (token.isascii() and token.isprintable()):
        raise InputError("the token must be printable ASCII, to fit an HTTP header")
    return token or None


def ensure_token(site: SiteAccess) -> str:
    """Return the admin token, creating it if there is none or its file is damaged."""
    try:
        token = find_token(site)
    except InputError as error:
        if isinstance(error, ResourceError) or os.environ.get(TOKEN_VARIABLE, "").strip():
            raise
        token = None
        _set_aside(token_path(site), error)
    if token is None:
        token = new_token()
        write_atomically(token_path(site), token + "\n", private=True)
    return token


def _set_aside(path: Path, damage: InputError) -> None:
    """Move a damaged token file aside. The service makes this file, so it must not prevent a start."""
    try:
        path.read_bytes()  # a file that cannot be opened is not damaged, and must be kept
        aside = set_aside(path)
    except OSError as error:
        raise ResourceError(f"{path}: cannot be used as the admin token: {error.strerror}") from None
    structlog.get_logger().warning(
        "a new admin token replaces a damaged one", because=str(damage), old=str(aside)
    )
