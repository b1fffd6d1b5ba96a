"""One unit of a running service, found through its site file. `ctl` and `steptest` are built on this."""

import getpass
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from loopwright.config import Refusal, Tuning, format_duration
from loopwright.config.site.site import load_site_access
from loopwright.config.steptest import StepPlan
from loopwright.runtime.client.http import ServiceClient, url_segment
from loopwright.runtime.token_files import TOKEN_VARIABLE, find_token, token_path

_TIMEOUT = 120.0  # seconds: verifying a large retune takes a while
_POLL = 0.1  # seconds

_place: ContextVar[str | None] = ContextVar("place", default=None)


@contextmanager
def using_address(place: str | None) -> Iterator[None]:
    """Inside this block, a RemoteUnit uses this address or URL in place of its site file's."""
    before = _place.set(place)
    try:
        yield
    finally:
        _place.reset(before)


class RemoteUnit:
    def __init__(self, path: Path) -> None:
        site = load_site_access(path)
        token = find_token(site)
        if token is None:
            raise Refusal(
                f"there is no token: set {TOKEN_VARIABLE}, or start the unit, which makes {token_path(site)}"
            )
        self.name = site.name
        self.client = ServiceClient.of(site.api, token, _TIMEOUT, at=_place.get())
        self.route = f"/api/units/{url_segment(site.name)}"

    def status(self) -> dict[str, Any]:
        units = self.client.get("/api/units")
        if not isinstance(units, dict) or self.name not in units:
            raise Refusal(
                f'the service at {self.client.address} does not run "{self.name}", '
                "or your token is not valid for that unit"
            )
        return dict(units[self.name])

    def command(self, loop: str, **changes: float | str) -> dict[str, Any]:
        path = f"/api/loops/{url_segment(loop)}?unit={url_segment(self.name)}"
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


def wait_until_ready(site: Path, timeout: float) -> None:
    """Wait until the unit answers, and each loop is in its target mode. Raises Refusal if not in time."""
    deadline = time.monotonic() + timeout
    while True:
        try:
            loops = RemoteUnit(site).status()["loops"]
            reasons = [
                f'loop "{name}" is in {loop["mode"]}'
                for name, loop in loops.items()
                if loop["mode"] not in (loop["target_mode"], "shadow")
            ]
        except Refusal as error:
            reasons = [str(error)]
        if not reasons:
            return
        if time.monotonic() >= deadline:
            raise Refusal(f"the unit is not ready after {format_duration(timeout)}: {reasons[0]}")
        time.sleep(_POLL)


def user_name() -> str:
    with suppress(KeyError, OSError):  # a container's user may have no name
        return getpass.getuser()
    return "ctl"
