"""Runs a scenario file on a rig, and reports the results as JUnit XML or a plot."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from xml.etree import ElementTree

from loopwright.config import ConfigError, InputError, Refusal, format_duration, load_unit
from loopwright.config.files import PathLike, write_atomically
from loopwright.config.scenario import SERVICE_ACTIONS, Scenario, known_names, load_scenario
from loopwright.simulator.scenarios.expectations import Check, check_expectation
from loopwright.simulator.scenarios.rig import Rig
from loopwright.simulator.trace import Trace

_CLIENT_TIMEOUT = 600.0  # real seconds for someone to start an external client
_SHORTEST_REAL_PERIOD = 0.01
_NOT_IN_XML = re.compile("[^\t\n\r\x20-\ud7ff\ue000-\ufffd\U00010000-\U0010ffff]")


@dataclass(frozen=True)
class Report:
    """The result of ``run_scenario``."""

    name: str
    """The scenario's name."""
    checks: tuple[Check, ...]
    """A failed check for each thing that went wrong during the run, then a check for each expectation."""
    trace: Trace
    """The true values of the process, with time counted from the start of the scenario."""
    warnings: tuple[str, ...]
    """Timing problems, such as an event that came late."""
    logs: Mapping[str, str]
    """The standard error of the ``"soft plant"`` and of the ``"service"``."""

    @property
    def passed(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self.checks)

    def save_junit(self, path: PathLike) -> None:
        """Write the checks as a JUnit XML file, for a CI server.

        Parameters
        ----------
        path
            The file to write.
        """
        failures = sum(not check.passed for check in self.checks)
        root = ElementTree.Element("testsuites")
        counts = {"tests": str(len(self.checks)), "failures": str(failures), "errors": "0"}
        suite = ElementTree.SubElement(root, "testsuite", counts, name=self.name)
        for check in self.checks:
            case = ElementTree.SubElement(suite, "testcase", classname=self.name, name=check.claim)
            if not check.passed:
                ElementTree.SubElement(case, "failure", message=check.finding)
        ElementTree.SubElement(suite, "system-err").text = "\n".join([*self.warnings, *self.logs.values()])
        ElementTree.indent(root)
        text = _NOT_IN_XML.sub("\ufffd", ElementTree.tostring(root, encoding="unicode"))
        write_atomically(path, f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n')

    def save_plot(self, path: PathLike) -> None:
        """Write the checks and a plot of the trace, as one HTML file that needs no network.

        Parameters
        ----------
        path
            The file to write.
        """
        verdicts = {True: "Passed", False: "FAILED"}
        notes = [f"{verdicts[each.passed]}: {each.claim}; {each.finding}" for each in self.checks]
        self.trace.save_plot(path, self.name, [*notes, *self.warnings])


def run_scenario(
    path: PathLike,
    *,
    speed: float | None = None,
    allow_remote: bool = False,
    serial: Mapping[str, PathLike] | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> Report:
    """Run a scenario file against the soft plant, and check its expectations.

    Parameters
    ----------
    path
        The scenario file.
    speed
        Simulated seconds per real second. The default is the scenario's own.
    allow_remote
        For an external client, whether addresses other than loopback are allowed.
    serial
        For an external client, the serial port on which to serve each serial device, by the device's name.
    progress
        Called with a line of text at the start of each stage.

    Returns
    -------
    Report
        The checks, the trace and the logs. A failed expectation raises nothing.

    Raises
    ------
    InputError
        If the scenario, or a file that it names, is invalid.
    Refusal
        If the soft plant or the service does not start.
    """
    scenario = load_scenario(path)
    external = scenario.client == "external"
    rig = Rig(
        scenario.site,
        scenario.plant,
        speed=speed or scenario.speed,
        permit=scenario.permit,
        strict=scenario.strict,
        seed=scenario.seed,
        external=external,
        allow_remote=allow_remote,
        serial=serial,
    )
    loops = () if external else load_unit(scenario.site).loops
    if problems := scenario.unknown_names(known_names(rig.plant, rig.site, loops)):
        raise ConfigError(str(path), problems)
    with rig:
        if external:
            progress("waiting for the client's first write")
            rig.wait_for(rig.writes, _CLIENT_TIMEOUT)
        elif scenario.permit:
            rig.wait_for_auto()
        progress(f"running {scenario.name} for {format_duration(scenario.duration / rig.speed)}")
        # The soft plant gets its events beforehand, so that it carries out each at its exact instant.
        zero = rig.now() + (0.1 + 0.002 * len(scenario.events)) * rig.speed
        refused, warnings = _play(scenario, rig, zero)
        try:
            rig.wait_until(zero + scenario.duration)
        except Refusal as error:
            refused.append(Check("the service keeps running", False, str(error)))
        trace = rig.trace(zero, zero + scenario.duration)
        counted = any(expectation.that == "written" for expectation in scenario.expect)
        writes = [write._replace(time=write.time - zero) for write in rig.writes()] if counted else []
    checks = (*refused, *(check_expectation(expectation, trace, writes) for expectation in scenario.expect))
    return Report(scenario.name, checks, trace, tuple(warnings), rig.logs())


def _play(scenario: Scenario, rig: Rig, zero: float) -> tuple[list[Check], list[str]]:
    refused, warnings = [], []
    for event in sorted(scenario.events, key=lambda event: (event.do in SERVICE_ACTIONS, event.at)):
        title = " ".join(filter(None, (event.do, event.subject, "at", format_duration(event.at))))
        late = rig.now() - zero - event.at
        if late > 3 * rig.site.period:
            warnings.append(f"{title} came {format_duration(late)} late; lower the speed")
        try:
            rig.perform(event.model_copy(update={"at": zero + event.at}))
        except (InputError, Refusal) as error:
            refused.append(Check(f"the event {title} is carried out", False, str(error)))
    if rig.speed > 1 and rig.site.period / rig.speed < _SHORTEST_REAL_PERIOD:
        warnings.append(
            f"at this speed a scan has only {format_duration(rig.site.period / rig.speed)} of real time, "
            "so the service may miss scans that it would make on a real plant; lower the speed"
        )
    return refused, warnings
