"""Records made elsewhere. They are not ours to ship, so these tests skip where they are absent."""

from pathlib import Path

import pytest

from loopwright.design import design
from loopwright.design.identification import identify
from loopwright.design.records import read_record

DATA = Path(__file__).resolve().parents[4] / "shared" / "data"
pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the outside records are not beside this checkout")

HEATERS = ["Q1", "Q2"], ["T1", "T2"]


def fitted(file, inputs, outputs, validate=()):
    first, *others = (read_record(DATA / name, [*inputs, *outputs]) for name in (file, *validate))
    return identify(first, inputs, outputs, validate=others)


@pytest.mark.parametrize(
    "file", ["clean.csv", "newest-first.csv", "title-rows.csv", "long-on-change.csv", "text-in-cells.tsv"]
)
def test_every_layout_gives_the_plant_that_made_it(file):
    found = fitted(f"layouts/{file}", ["FV101", "FV102"], ["TT101", "TT102"])
    gains = [each.gain.value for row in found.elements.values() for each in row.values()]
    assert gains == pytest.approx([0.8, 0.3, -0.25, 0.6], rel=0.03)
    assert found.pairing_certain


def test_a_long_test_of_two_heaters_beats_a_plain_fit_on_its_repeat_too(every_draw):
    found = fitted("measured/two-heaters-long-1.csv", *HEATERS, ["measured/two-heaters-long-2.csv"])
    assert found.fit["T1"] >= 93.1 and found.fit["T2"] >= 85.2
    assert found.validation_fit["T1"] >= 92.3 and found.validation_fit["T2"] >= 85.5
    assert found.pairing == {"T1": "Q1", "T2": "Q2"} and found.pairing_certain
    assert design(found.plant).verdict.stable


def test_ten_minutes_of_two_heaters_are_too_short():
    found = fitted(
        "measured/two-heaters-short.txt", ["Heater 1", "Heater 2"], ["Temperature 1", "Temperature 2"]
    )
    assert not found.pairing_certain and any("too short" in warning for warning in found.warnings)


def test_heaters_that_hardly_interact():
    found = fitted("measured/two-heaters-dated.csv", *HEATERS)
    assert found.rga["T1"]["Q1"].value == pytest.approx(1, abs=0.15)
    assert not any("frozen" in warning for warning in found.warnings)  # T2 rests on one count at first


def test_a_debutanizers_overshoot_gets_a_lead():
    ethane, pentane = (f'STREAMS("GLPHD-PR").Zn("{name}") kmol/kmol' for name in ("ETHANE", "PENTANE"))
    found = fitted("measured/debutanizer.csv", ["TC01.SP C", "FC03.SP kg/hr"], [ethane, pentane])
    element = found.elements[ethane]["TC01.SP C"]
    assert element.lead.value > element.lag.value
    assert element.gain.value == pytest.approx((0.01380 - 0.01397) / 5, rel=0.1)  # read off the record
    assert found.fit_from_rest == found.fit  # its first 50 rows are alike
    assert not any("drifted" in warning for warning in found.warnings)
    assert found.elements[pentane]["FC03.SP kg/hr"].delay.value < 600
