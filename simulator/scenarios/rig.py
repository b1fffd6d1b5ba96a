"""`Rig`: runs the soft plant and the service as two processes, for a test to drive and check."""

import base64
import math
import os
import secrets
import signal
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from types import TracebackType
from typing import Any, Self, TypeVar

import numpy as np

from loopwright.config import ConfigError, InputError, Refusal, load_plant, load_site, load_unit
from loopwright.config.errors import suggest
from loopwright.config.files import PathLike
from loopwright.config.scenario import SERVICE_ACTIONS, Event, known_names
from loopwright.runtime.client.http import ServiceClient, url_segment
from loopwright.runtime.subprocesses import ProcessGroup
from loopwright.simulator.scenarios.sandbox import copy_site, move_api
from loopwright.simulator.softplant.recorder import Write, trace_from
from loopwright.simulator.softplant.remote import Channel
from loopwright.simulator.trace import Trace

_Result = TypeVar("_Result")

_PLANT, _SERVICE = "soft plant", "service"
_TIMEOUT = 60.0  # real seconds
_POLL = 0.01
_ATTEMPTS = 5  # a port that was free when picked may be taken before it is used


class Rig:
    """Runs a private copy of a site against the soft plant. Use it in a ``with`` statement.

    Times are simulated seconds on the rig's clock, unless they are said to be real. If a process ends or
    hangs, a method that needs it raises ``Refusal``, with the end of its log.

    Parameters
    ----------
    site
        The site file.
    plant
        The true process: a plant file, or the name of a bundled plant. The default is the site's model.
    speed
        Simulated seconds per real second, from 0.01 to 10000.
    service
        Whether to start the service at once. If not, nothing connects until ``start_service``.
    permit
        Whether the PLCs give their permit from the start.
    strict
        Whether the servers refuse what real PLCs are known to refuse, such as unmapped addresses.
    seed
        The seed of the measurement noise and of random faults.
    external
        Whether to listen at the site file's own addresses, for a client of yours. The service is then never
        started.
    allow_remote
        With ``external``, whether addresses other than loopback are allowed.
    serial
        With ``external``, the serial port on which to serve each serial device, by the device's name.

    Raises
    ------
    InputError
        If a file is invalid, there is no plant, or the speed is out of range.

    Examples
    --------
    ::

        with Rig("site.toml", speed=100) as rig:
            rig.wait_for_auto()
            start = rig.now()
            rig.command("top", setpoint=96.5)
            rig.do("freeze", tag="bottom", lasting="5min")
            rig.wait(3600)
            assert rig.trace(start).integrals().iae["top"] < 3
    """

    def __init__(
        self,
        site: PathLike,
        plant: PathLike | None = None,
        *,
        speed: float = 1.0,
        service: bool = True,
        permit: bool = True,
        strict: bool = False,
        seed: int = 0,
        external: bool = False,
        allow_remote: bool = False,
        serial: Mapping[str, PathLike] | None = None,
    ) -> None:
        self.site = load_site(site)
        self.site_path = self._original = Path(site).absolute()
        plant = plant or self.site.plant
        if plant is None:
            raise InputError(f"{site}: names no plant; set its plant key, or give the plant to simulate")
        if not 0.01 <= speed <= 10_000:
            raise InputError("the speed must be from 0.01 to 10000")
        # A path beside a file may be the name of a bundled plant.
        source = Path(plant).absolute() if Path(plant).suffix or Path(plant).is_file() else Path(plant).name
        self.plant, self.speed = load_plant(source), float(speed)
        self._external, self._with_service = external, service and not external
        self._loops = load_unit(site).loops if self._with_service else {}
        self._flags = [str(source), f"--speed={self.speed!r}", f"--seed={seed}", "--for-rig"]
        self._flags += ["--strict"] * strict + ["--no-permit"] * (not permit)
        if external:
            self._flags += ["--allow-remote"] * allow_remote
            self._flags += [f"--serial={device}={port}" for device, port in (serial or {}).items()]
        self.token = secrets.token_urlsafe()
        self._setpoints: list[tuple[float, str, float]] = []
        self._group: ProcessGroup | None = None
        self._logs: dict[str, str] = {}

    def __enter__(self) -> Self:
        self._group = ProcessGroup()
        try:
            self._retrying(_PLANT, self._start_plant, lambda: None)
            if self._with_service:
                self.start_service()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        if isinstance(error, Exception) and self._group:
            for tail in map(self._group.log_tail, (_PLANT, _SERVICE)):
                if tail not in str(error):
                    error.add_note(tail)
        self.close()

    def close(self) -> None:
        """End both processes, and remove the private copy. The logs stay readable."""
        group, self._group = self._group, None
        if group:
            try:
                group.end_all()
                self._logs = {name: group.log(name) for name in (_PLANT, _SERVICE)}
            finally:
                group.close()

    # Time

    def now(self) -> float:
        """Return the simulated time, in seconds since the soft plant started."""
        return (time.monotonic() - self._origin) * self.speed

    def wait(self, seconds: float) -> None:
        """Let time pass.

        Parameters
        ----------
        seconds
            The simulated time to wait.
        """
        self.wait_until(self.now() + seconds)

    def wait_until(self, instant: float) -> None:
        """Wait for a time on the rig's clock. Returns at once if it has passed.

        Parameters
        ----------
        instant
            In simulated seconds, as ``now`` gives them.
        """
        while (left := (instant - self.now()) / self.speed) > 0:
            self._require_alive()
            time.sleep(min(left, 0.1))

    def wait_for(self, condition: Callable[[], _Result], patience: float = _TIMEOUT) -> _Result:
        """Poll a condition until it is true.

        Parameters
        ----------
        condition
            A function with no arguments.
        patience
            The timeout, in real seconds.

        Returns
        -------
        object
            The first true value that ``condition`` returned.

        Raises
        ------
        Refusal
            If the timeout passes first.
        """
        deadline = time.monotonic() + patience
        while not (result := condition()):
            self._require_alive()
            if time.monotonic() > deadline:
                raise Refusal(f"timed out: the condition was still false after {patience:g} s")
            time.sleep(_POLL)
        return result

    def wait_for_auto(self, patience: float = _TIMEOUT) -> None:
        """Wait until every loop whose target mode is auto really is in auto.

        Parameters
        ----------
        patience
            The timeout, in real seconds.

        Raises
        ------
        Refusal
            If the timeout passes first. The message gives the modes of the other loops.
        """

        def late() -> dict[str, str]:
            wanted = {name: loop for name, loop in self.loops().items() if loop["target_mode"] == "auto"}
            return {name: loop["mode"] for name, loop in wanted.items() if loop["mode"] != "auto"}

        try:
            self.wait_for(lambda: not late(), patience)
        except Refusal:
            self._require_alive()
            problem = f"has loops that are not in auto after {patience:g} s: {late()}"
            raise self._failure(_SERVICE, problem) from None

    # The service

    @property
    def client(self) -> ServiceClient:
        """A client for the service's HTTP API, with the rig's token."""
        return ServiceClient(self.site.api.address, self.token)

    def loops(self) -> dict[str, dict[str, Any]]:
        """Return the state of each loop, by name, as the service's HTTP API gives it."""
        return self.client.loops()

    def command(self, loop: str, **changes: float | str) -> Any:
        """Send an operator's command to a loop, through the service.

        Parameters
        ----------
        loop
            The loop's name, which is that of its pv.
        **changes
            Any of ``mode``, ``setpoint`` and ``output``. The last two are in engineering units.

        Returns
        -------
        object
            The service's JSON response.
        """
        answer = self.client.command(loop, **changes)
        if "setpoint" in changes:
            self._setpoints.append((self.now(), loop, float(changes["setpoint"])))
        return answer

    def start_service(self, *flags: str, wait: bool = True) -> None:
        """Start ``loopwright run``, with the state that its last run left.

        Parameters
        ----------
        *flags
            More command-line flags for it.
        wait
            Whether to wait until its HTTP API answers.

        Raises
        ------
        Refusal
            If the service is already running or fails to start, or the rig is for an external client.
        """
        if self._external or _SERVICE in self._processes.running:
            raise Refusal("the service is already running, or the rig is for an external client")
        self._loops = load_unit(self.site_path).loops

        def start() -> None:
            environment = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
            arguments = ["run", str(self.site_path), f"--speed={self.speed!r}", *flags]
            self._processes.start(_SERVICE, arguments, environment | {"LOOPWRIGHT_TOKEN": self.token})
            if wait:
                self.wait_for(self._service_answers)

        def move() -> None:
            move_api(self.site_path)
            self.site = load_site(self.site_path)

        self._retrying(_SERVICE, start, move)

    def stop_service(self) -> int:
        """Stop the service with SIGTERM, and return its exit code."""
        self._require_service()
        return self._processes.end(_SERVICE)

    def kill_service(self) -> None:
        """Kill the service with SIGKILL, as a crash would."""
        self._require_service()
        self._processes.end(_SERVICE, kill=True)

    def signal_service(self, number: int) -> None:
        """Send a signal to the service.

        Parameters
        ----------
        number
            SIGSTOP pauses it, SIGCONT resumes it, and SIGHUP makes it read ``site_path`` again.
        """
        self._require_service()
        self._processes.running[_SERVICE].send_signal(number)

    # The soft plant

    def do(self, action: str, **keys: object) -> None:
        """Carry out an event of a scenario file, by default now.

        Parameters
        ----------
        action
            The event's ``do`` key, such as ``"freeze"``.
        **keys
            Its other keys, as in a scenario file.

        Raises
        ------
        ConfigError
            If a key is wrong, or names something that the site or the plant lacks.
        """
        self.perform(Event.parse({"do": action, **keys}, action))

    def perform(self, event: Event) -> None:
        """Carry out an event at its time, ``event.at``, on the rig's clock.

        An event for the soft plant is scheduled for that exact time, and the call returns at once. For an
        event that acts on the service, the call waits until then.

        Parameters
        ----------
        event
            An event of a scenario.

        Raises
        ------
        ConfigError
            If it names something that the site or the plant lacks.
        """
        if problems := list(event.unknown_names(known_names(self.plant, self.site, self._loops))):
            raise ConfigError(event.do, problems)
        if event.do not in SERVICE_ACTIONS:
            now = self._ask("schedule", event.model_dump(mode="json", exclude_none=True))
            for name, loop in self._loops.items():
                if event.do == "write" and event.tag == loop.setpoint_tag:
                    self._setpoints.append((max(now, event.at), name, event.value or 0.0))
            return
        self.wait_until(event.at)
        name, value = event.subject, event.value or 0.0
        actions: dict[str, Callable[[], object]] = {
            "setpoint": lambda: self.command(name, setpoint=value),
            "output": lambda: self.command(name, mode="manual", output=value),
            # Waiting for a scan would delay the events that are due at the same time.
            "auto": lambda: self.client.post(f"/api/loops/{url_segment(name)}?wait=0", {"mode": "auto"}),
            "manual": lambda: self.command(name, mode="manual"),
            "kill": self.kill_service,
            "stop": self.stop_service,
            "start": self.start_service,
            "pause": lambda: self.signal_service(signal.SIGSTOP),
            "resume": lambda: self.signal_service(signal.SIGCONT),
        }
        actions[event.do]()

    def read(self, tag: str) -> float:
        """Read a tag in the soft plant.

        Parameters
        ----------
        tag
            The tag's name in the site file.

        Returns
        -------
        float
            The value that a client would read, in engineering units.

        Raises
        ------
        InputError
            If the site has no such tag.
        """
        if tag not in self.site.tags:
            raise InputError(f'there is no tag "{tag}"; {suggest(tag, self.site.tags)}')
        return float(self._ask("read", tag))

    def writes(self, tag: str | None = None) -> list[Write]:
        """List the writes that the soft plant has received from clients.

        Parameters
        ----------
        tag
            The only tag to list. By default all are listed.

        Returns
        -------
        list of Write
            The oldest first.
        """
        return [Write(*write) for write in self._ask("writes") if tag in (None, write[1])]

    def trace(self, start: float = 0.0, end: float | None = None) -> Trace:
        """Fetch the true values of the process.

        The set points are the site file's, or else nominal, and then those sent through this rig. Other
        changes of a set point, such as a cascade's, are not shown.

        Parameters
        ----------
        start
            In simulated seconds.
        end
            In simulated seconds; by default now. If it is still to come, the call waits for it.

        Returns
        -------
        Trace
            The signals, with time counted from ``start``.

        Raises
        ------
        InputError
            If ``start`` is negative, or after ``end``.
        """
        if not 0 <= start <= (math.inf if end is None else end):
            raise InputError("a trace must start at 0 or later, and end after it starts")
        self.wait_until(end or start)
        trace = trace_from(base64.b64decode(self._ask("trace")), self.plant, list(self.site.watchdogs))
        trace = trace.including(instant for instant, _, _ in self._setpoints)
        setpoints = {
            name: np.full(len(trace.time), pv.nominal if loop.setpoint is None else loop.setpoint)
            for name, loop in self._loops.items()
            if (pv := self.plant.outputs.get(name)) is not None
        }
        for instant, name, value in sorted(self._setpoints):
            if name in setpoints:
                setpoints[name][trace.time >= instant] = value
        return replace(trace, setpoints=setpoints).between(start, trace.time[-1] if end is None else end)

    def logs(self) -> dict[str, str]:
        """Return the standard error of the processes, under the keys ``"soft plant"`` and ``"service"``."""
        return {name: self._group.log(name) for name in (_PLANT, _SERVICE)} if self._group else self._logs

    @property
    def _processes(self) -> ProcessGroup:
        if self._group is None:
            raise Refusal("the rig is not running; use it in a with statement")
        return self._group

    def _retrying(self, name: str, start: Callable[[], None], move: Callable[[], None]) -> None:
        for attempts_left in reversed(range(1 if self._external else _ATTEMPTS)):
            logged = len(self._processes.log(name))
            try:
                return start()
            except Refusal:
                if not attempts_left or "in use" not in self._processes.log(name)[logged:]:
                    raise
            if name in self._processes.running:
                self._processes.end(name)
            move()
        return None

    def _start_plant(self) -> None:
        if not self._external:
            self.site_path = copy_site(self._original, load_site(self._original), self._processes.folder)
            self.site = load_site(self.site_path)
        arguments = ["softplant", *self._flags, f"--site={self.site_path}"]
        self._channel = Channel(self._processes.start(_PLANT, arguments, os.environ, piped=True))
        self._origin = float(self._ask(None))  # the monotonic clock is one for all processes

    def _ask(self, question: str | None, about: object = None) -> Any:
        child = self._processes.running[_PLANT]
        try:
            if question and child.poll() is not None:
                raise EOFError
            return self._channel.ask(question, about)
        except EOFError:
            raise self._failure(_PLANT, f"ended with exit code {child.wait()}") from None
        except TimeoutError as error:
            raise self._failure(_PLANT, str(error)) from None

    def _service_answers(self) -> bool:
        try:
            client = ServiceClient(self.site.api.address, self.token, timeout=1)
            return client.loops().keys() == self._loops.keys()
        except Refusal:
            return False

    def _require_service(self) -> None:
        self._require_alive()
        if _SERVICE not in self._processes.running:
            raise Refusal("the service is not running")

    def _require_alive(self) -> None:
        for name, child in list(self._processes.running.items()):
            if child.poll() is not None:
                code = self._processes.end(name) if name == _SERVICE else child.returncode
                raise self._failure(name, f"ended with exit code {code}")

    def _failure(self, name: str, what: str) -> Refusal:
        return Refusal(f"the {name} {what}\n{self._processes.log_tail(name)}".rstrip())
