"""Who sent a request, and the role that it needs."""

from collections.abc import Mapping
from dataclasses import dataclass

from starlette.exceptions import HTTPException
from starlette.requests import Request

from loopwright.config.site.tokens import ROLES, Role
from loopwright.runtime.web.access.keyring import Grant

LOOPS = "/api/loops/"


def role_needed(method: str, path: str) -> Role:
    """By rule, so that a new route cannot be left open by mistake."""
    reads = method in ("GET", "HEAD")
    if path.startswith(LOOPS):
        return "viewer" if reads else "operator"
    if reads:
        return "engineer" if path.endswith("/steptest") else "viewer"  # collecting its rows uses them up
    return "operator" if path.endswith(("/alarms/acknowledge", "/steptest/abort")) else "engineer"


@dataclass
class Caller:
    """A token's grants, by unit. `hasty` says that its commands have passed their rate."""

    grants: Mapping[str, Grant]
    needs: Role
    hasty: bool = False
    unit: str | None = None  # the one that the request is about, once its route has found it

    @property
    def grant(self) -> Grant:
        """For the request's unit, or else the strongest."""
        if self.unit is not None:
            return self.grants[self.unit]
        return max(self.grants.values(), key=lambda grant: ROLES.index(grant.role))

    def enter(self, unit: str) -> None:
        """Raises 403 unless this request may be made of that unit."""
        if unit not in self.grants:
            raise HTTPException(403, f'the token "{self.grant.name}" does not hold for the unit "{unit}"')
        self.unit = unit
        self.require_role()

    def require_role(self) -> None:
        if not self.grant.allows(self.needs):
            name, role = self.grant
            raise HTTPException(403, f'this needs the role {self.needs}, and the token "{name}" has {role}')

    def require_calm(self) -> None:
        if self.hasty:
            reason = f'the token "{self.grant.name}" sends commands too fast; only going to manual is taken'
            raise HTTPException(429, reason, {"Retry-After": "1"})


def caller_of(request: Request) -> Caller:
    """Only under /api."""
    caller: Caller = request.scope["auth"]
    return caller
