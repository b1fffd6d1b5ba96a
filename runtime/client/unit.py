"""A running unit, reached through what its site file says."""

import getpass
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any
from urllib.parse import quote

from loopwright.config import Refusal, Tuning
from loopwright.config.site.site import load_site_access
from loopwright.config.steptest import StepPlan
from loopwright.runtime.tokens import VARIABLE, find_token, token_path

_PATIENCE = 120.0  # seconds: verifying a large retune takes a while

_place: ContextVar[str | None] = ContextVar("place", default=None)


@contextmanager
def reaching(place: str | None) -> Iterator[None]:
    """Inside, a RemoteUnit asks at this address or URL, and not where its site file says."""
    before = _place.set(place)
    try:
        yield
    finally:
        _place.reset(before)


class RemoteUnit:
    def __init__(self, path: Path) -> None:
        from loopwright.simulator import ServiceClient

        site = load_site_access(path)
        token = find_token(site)
        if token is None:
            raise Refusal(
                f"there is no token: set {VARIABLE}, or start the unit, which makes {token_path(site)}"
            )
        self.name = site.name
        self.client = ServiceClient.of(site.api, token, _PATIENCE, at=_place.get())
        self.route = f"/api/units/{quote(site.name, safe='')}"

    def status(self) -> dict[str, Any]:
        units = self.client.get("/api/units")
        if not isinstance(units, dict) or self.name not in units:
            raise Refusal(f'the service at {self.client.address} does not run "{self.name}" for this token')
        return dict(units[self.name])

    def command(self, loop: str, **changes: float | str) -> dict[str, Any]:
        path = f"/api/loops/{quote(loop, safe='', errors='replace')}?unit={quote(self.name, safe='')}"
        return dict(self.client.post(path, {**changes, "by": user_name()}))

    def alarms(self) -> list[dict[str, Any]]:
        return list(self.client.get(f"{self.route}/alarms")["alarms"])

    def acknowledge(self, **which: object) -> dict[str, Any]:
        return self._post("alarms/acknowledge", **which)

    def tuning(self) -> dict[str, Any]:
        return dict(self.client.get(f"{self.route}/tuning"))

    def preview(self, tuning: Tuning) -> dict[str, Any]:
        return self._post("tuning/preview", tuning=tuning.to_dict())

    def retune(self, tuning: Tuning, replaces: str) -> dict[str, Any]:
        return self._post("tuning", tuning=tuning.to_dict(), replaces=replaces)

    def undo(self, replaces: str) -> dict[str, Any]:
        return self._post("tuning/undo", replaces=replaces)

    def reload(self) -> dict[str, Any]:
        return self._post("reload")

    def audit(self, count: int) -> list[dict[str, Any]]:
        return list(self.client.get(f"{self.route}/audit?count={count}")["entries"])

    def plan_steptest(self, plan: StepPlan, *, start: bool) -> dict[str, Any]:
        return self._post("steptest", plan=plan.model_dump(mode="json"), start=start)

    def steptest_progress(self, after: int) -> dict[str, Any]:
        return dict(self.client.get(f"{self.route}/steptest?after={after}"))

    def abort_steptest(self) -> None:
        self._post("steptest/abort")

    def _post(self, path: str, **body: object) -> dict[str, Any]:
        return dict(self.client.post(f"{self.route}/{path}", {**body, "by": user_name()}))


def user_name() -> str:
    with suppress(KeyError, OSError):  # a container's user may have no name
        return getpass.getuser()
    return "ctl"
