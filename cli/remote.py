"""A running unit, reached through what its site file says."""

import getpass
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

from loopwright.config import InputError, Refusal, Tuning
from loopwright.config.errors import suggest
from loopwright.config.site import load_contact
from loopwright.config.steptest import StepPlan
from loopwright.runtime.tokens import VARIABLE, find_token, token_path

_WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_PATIENCE = 120.0  # seconds: verifying a large retune takes a while


class RemoteUnit:
    def __init__(self, path: Path) -> None:
        from loopwright.simulator import ServiceClient

        site = load_contact(path)
        token = find_token(site)
        if token is None:
            raise Refusal(
                f"there is no token: set {VARIABLE}, or start the unit, which makes {token_path(site)}"
            )
        host, port = site.api.address
        self.name = site.name
        self._client = ServiceClient((_WILDCARDS.get(host, host), port), token, _PATIENCE)
        self._route = f"/api/units/{quote(site.name, safe='')}"

    def status(self) -> dict[str, Any]:
        units = self._client.get("/api/units")
        if not isinstance(units, dict) or self.name not in units:
            raise Refusal(f'the service at {self._client.address} does not run "{self.name}"')
        return dict(units[self.name])

    def command(self, loop: str, **changes: float | str) -> dict[str, Any]:
        loops = self.status()["loops"]
        if loop not in loops:
            raise InputError(f'"{self.name}" has no loop "{loop}"; {suggest(loop, loops)}')
        return dict(self._client.command(f"{self.name}/{loop}", **changes, by=_user()))

    def retune(self, tuning: Tuning) -> dict[str, Any]:
        return dict(self._client.post(f"{self._route}/tuning", {"tuning": tuning.to_dict(), "by": _user()}))

    def reload(self) -> dict[str, Any]:
        return dict(self._client.post(f"{self._route}/reload", {"by": _user()}))

    def audit(self, count: int) -> list[dict[str, Any]]:
        return list(self._client.get(f"{self._route}/audit?count={count}")["entries"])

    def plan_steptest(self, plan: StepPlan, *, start: bool) -> dict[str, Any]:
        body = {"plan": plan.model_dump(mode="json"), "start": start, "by": _user()}
        return dict(self._client.post(f"{self._route}/steptest", body))

    def steptest_progress(self, after: int) -> dict[str, Any]:
        return dict(self._client.get(f"{self._route}/steptest?after={after}"))

    def abort_steptest(self) -> None:
        self._client.post(f"{self._route}/steptest/abort", {"by": _user()})


def _user() -> str:
    with suppress(KeyError, OSError):  # a container's user may have no name
        return getpass.getuser()
    return "ctl"
