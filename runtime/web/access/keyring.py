"""Which tokens hold for a running unit."""

import asyncio
import hmac
from contextlib import suppress
from math import inf
from typing import NamedTuple

from loopwright.config import InputError
from loopwright.config.errors import ResourceError
from loopwright.config.site.site import SiteAccess
from loopwright.config.site.tokens import ADMIN, ROLES, Role, digest, load_tokens
from loopwright.runtime.alarms import AlarmBoard
from loopwright.runtime.threads import in_background
from loopwright.runtime.tokens import token_file

_FRESH = 1.0  # seconds for which a look at the token file holds
_PATIENCE = 0.2  # seconds that a request waits for that look


class Grant(NamedTuple):
    name: str
    role: Role

    def allows(self, role: Role) -> bool:
        return ROLES.index(self.role) >= ROLES.index(role)


class Keyring:
    """Follows the token file while the unit runs. If that becomes unreadable, the last good one holds."""

    def __init__(self, site: SiteAccess, admin: str, alarms: AlarmBoard) -> None:
        self._unit, self._path, self._alarms = site.name, token_file(site), alarms
        self._admin = digest(admin.encode()), Grant(ADMIN, "engineer")
        self._version: object = None
        self._grants: list[tuple[str, Grant]] = []
        self._fault: InputError | None = None
        self._read()
        if self._fault:
            raise self._fault
        self._asked_at = -inf
        self._looking: asyncio.Future[None] | None = None

    def match(self, token: bytes) -> Grant | None:
        """Every hash is compared, each in constant time. A token that is also named keeps its named role."""
        offered = digest(token)
        found = [grant for known, grant in self._grants if hmac.compare_digest(offered, known)]
        return found[-1] if found else None

    @property
    def stale(self) -> bool:
        return self._looking is not None or _now() - self._asked_at > _FRESH

    async def refresh(self) -> None:
        """A disk that hangs holds up only the first requests, and those only briefly."""
        if self._looking is None:
            self._looking, self._asked_at = in_background(self._read), _now()
            self._looking.add_done_callback(self._looked)
        if (left := self._asked_at + _PATIENCE - _now()) > 0:
            await asyncio.wait([self._looking], timeout=left)

    def _looked(self, _: asyncio.Future[None]) -> None:
        self._looking, error = None, self._fault
        self._alarms.set(
            "tokens", self._unit, f"the earlier tokens stay in force: {error}" if error else None
        )

    def _read(self) -> None:
        version: object = object()  # unlike any other
        with suppress(OSError):
            status = self._path.stat()
            version = status.st_ino, status.st_size, status.st_ctime_ns
        if version == self._version:
            return
        self._version = version
        try:
            named = [each for each in load_tokens(self._path) if each.holds_for(self._unit)]
        except InputError as error:
            self._fault = error
            if isinstance(error, ResourceError):
                self._version = None  # the same file may be readable at the next look
        else:
            self._grants = [self._admin, *((each.sha256, Grant(each.name, each.role)) for each in named)]
            self._fault = None


def _now() -> float:
    return asyncio.get_running_loop().time()
