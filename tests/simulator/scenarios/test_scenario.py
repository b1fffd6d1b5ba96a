from pathlib import Path

import numpy as np
import pytest

from loopwright.config import ConfigError, load_plant, load_unit
from loopwright.config.scenario import Expectation, Scenario, known_names, load_scenario, parse_fault
from loopwright.simulator import Trace
from loopwright.simulator.scenarios.expectations import check_expectation
from loopwright.simulator.softplant.recorder import Write

EXAMPLE = Path(__file__).parents[3] / "examples" / "hil" / "outage.toml"

TRACE = Trace(
    load_plant("wood-berry"),
    time=np.array([0.0, 10, 20, 30, 40]),
    outputs={"y1": np.array([0.0, 1.4, 1.0, 1.0, 1.0]), "y2": np.array([0.0, 0, 0, np.nan, np.nan])},
    inputs={"u1": np.array([0.0, 0.1, 0.6, 0.6, 0.7])},
    disturbances={},
    active={"plc": np.array([1.0, 1, 1, 0, 0])},
)
SETTLES = {"that": "settles", "signal": "y1", "value": 1.0, "tolerance": 0.1}
SMOOTH = {"that": "smooth", "signal": "u1", "step": 0.2}
SHEDS = {"that": "sheds", "device": "plc"}
WRITTEN = {"that": "written", "tag": "u1"}
WRITES = [Write(time, "u1", 0.5) for time in (-1, 0, 10, 20, 41)] + [Write(5, "beat", 1)]


@pytest.mark.parametrize(
    ("expectation", "passed", "finding"),
    [
        ({**SETTLES, "by": "18s"}, True, "between 1 and 1.08"),
        ({**SETTLES, "by": "17s"}, False, "it is 1.12 at 17s"),
        ({**SETTLES, "by": "7s"}, False, "it is 1.4 at 10s"),  # passing through is not settling
        ({"that": "stays", "signal": "y1", "limits": [0, 1.3]}, False, "it is 1.4 at 10s"),
        ({"that": "stays", "signal": "u1", "limits": [0, 0.5], "until": "20s"}, True, "and 0.1"),
        ({"that": "stays", "signal": "y2", "limits": [-1, 1]}, False, "nan"),
        ({**SMOOTH, "after": "20s"}, False, "0.5, at 20s"),
        ({**SMOOTH, "after": "21s"}, True, "its largest jump is 0"),
        ({**SHEDS, "after": "22s", "within": "8s"}, True, "after 8s"),
        ({**SHEDS, "after": "30s", "within": "1s"}, True, "after 0s"),
        ({**SHEDS, "after": "22s", "within": "7s"}, False, "after 8s"),
        ({**SHEDS, "after": "35s", "within": "5s"}, False, "could not shed"),
        ({"that": "active", "device": "plc", "until": "30s"}, True, "never sheds"),
        ({"that": "active", "device": "plc"}, False, "not active at 30s"),
        ({**WRITTEN, "at_most": 3}, True, "3 counted in 40s"),
        ({**WRITTEN, "at_most": 2}, False, "3 counted in 40s"),
        ({**WRITTEN, "at_most": 1, "after": "10s", "until": "20s"}, True, "1 counted in 10s"),
        ({**WRITTEN, "at_most": 0, "after": "21s"}, True, "0 counted"),
    ],
)
def test_expectations(expectation, passed, finding):
    check = check_expectation(Expectation.parse(expectation), TRACE, WRITES)
    assert check.passed is passed
    assert finding in check.finding


def test_all_mistakes_come_at_once():
    raw = {
        "format": 1,
        "site": "site.toml",
        "duration": "1min",
        "events": [
            {"at": "2min", "do": "Freeze", "signal": "level"},
            {"at": 5, "do": "explode"},
            {"at": "1s", "do": "kill"},
            {"at": "2s", "do": "setpoint", "loop": "level", "valeu": 1},
        ],
        "expect": [{**SHEDS, "after": "55s", "within": "10s"}, {**SETTLES, "by": "9s", "until": "8s"}],
    }
    with pytest.raises(ConfigError) as caught:
        Scenario.parse(raw)
    for complaint in (
        'events[1].tag: is missing; do = "freeze" needs it',
        'events[1].signal = "level": is not used by do = "freeze", which takes tag, lasting',
        'events[1].at = "2min": is after the end of the scenario',
        "events[2].at = 5: must be a duration with its unit",
        'events[2].do = "explode": must be one of',
        'events[4].valeu = 1: unknown key; did you mean "value"?',
        'events[4].do = "setpoint": is not possible, because the service is stopped by then',
        'expect[1].within = "10s": is after the end of the scenario',
        'expect[2].until = "8s": must come after by',
    ):
        assert complaint in str(caught.value)


def test_a_scenario_that_could_not_fail_is_refused():
    with pytest.raises(ConfigError, match=r"expect: is missing; give an \[\[expect\]\]"):
        Scenario.parse({"format": 1, "site": "site.toml", "duration": "1min"})


def test_the_example_fits_its_site_in_any_encoding(tmp_path):
    scenario = load_scenario(EXAMPLE)
    unit = load_unit(scenario.site)
    assert not scenario.unknown_names(known_names(unit.plant, unit.site, unit.loops))
    (tmp_path / "copy.toml").write_text(EXAMPLE.read_text(), encoding="utf-16", newline="\r\n")
    assert load_scenario(tmp_path / "copy.toml").events == scenario.events


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("functions device=plc codes=[3, 4, 6]", {"device": "plc", "codes": (3, 4, 6)}),
        ('clamp signal = "reflux" limits = [ -1.5, 2e1 ]', {"signal": "reflux", "limits": (-1.5, 20)}),
        ("disconnect device=plc at=5min", {"device": "plc", "at": 300}),
        ("repair at=1h", {"at": 3600}),
    ],
)
def test_a_fault_on_the_command_line_may_be_spelt_as_in_a_file(text, keys):
    unit = load_unit(EXAMPLE.with_name("site.toml"))
    event = parse_fault(text, known_names(unit.plant, unit.site))
    assert {key: getattr(event, key) for key in keys} == keys
