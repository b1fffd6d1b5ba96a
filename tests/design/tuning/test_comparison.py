import numpy as np
import pytest

from loopwright.config import Refusal, bundled_plants, load_plant
from loopwright.design import design, verify, wrong_signs
from loopwright.design.tuning.comparison import compare
from loopwright.design.tuning.methods import METHODS

AWKWARD = {
    "level": [["0.1 exp(-s)/s", "0.02 exp(-2s)/s"], ["0.3/(5s+1)", "exp(-s)/(2s+1)^2"]],
    "inverse and ringing": [["(1-4s) exp(-s)/(3s+1)^4", 0], ["0.2/(4s+1)", "exp(-s)/(25s^2+3s+1)"]],
    "wide and lopsided": [
        ["1e6 exp(-2s)", "20/(s+1)", "1/(s+1)"],
        ["0.1/(s+1)", "-1e-4 exp(-s)/(9s+1)", 0],
    ],
}


def check_every_method_answers(plant, **options):
    comparison = compare(plant, **options)
    assert {name.split()[0] for name in (*comparison.contenders, *comparison.refused)} == set(METHODS)
    assert all(len(reason) > 20 for reason in comparison.refused.values())
    for each in comparison.contenders.values():
        tuning = each.design.tuning
        assert each.design.verdict.stable and wrong_signs(plant, tuning) == {}
        if not each.responses.settled and each.design.method == "optimal":
            # It holds ms in the file's scales, however slow that makes a loop, and must then say so.
            assert "far slower" in " ".join(each.design.warnings)
            continue
        # In time, and so independently of the verdict: every pv arrives at its set point.
        assert each.responses.settled
        assert each.responses.outputs[: len(tuning.loops), :, -1] == pytest.approx(
            np.eye(len(tuning.loops)), abs=1e-3 * np.abs(each.responses.errors).max()
        )
    return comparison


@pytest.mark.parametrize("name", bundled_plants())
def test_on_every_bundled_plant_each_method_tunes_or_says_why_not(name, published):
    plant = load_plant(name)
    comparison = check_every_method_answers(plant)
    assert len(comparison.contenders) >= 12
    if name in ("wood-berry", "vinante-luyben"):
        assert not comparison.refused
        assert all(
            each.design.verdict == verify(plant, each.design.tuning)
            for each in comparison.contenders.values()
        )
    if right := published[name].get("blt", {}).get("setpoint_iae"):
        assert comparison.contenders["blt"].setpoint.iae / plant.unit_seconds == pytest.approx(right, 3e-3)


@pytest.mark.parametrize("rows", AWKWARD.values(), ids=AWKWARD)
def test_on_awkward_plants_most_methods_still_tune(rows, plant_of):
    assert len(check_every_method_answers(plant_of(rows)).contenders) >= 10


def test_methods_that_agree_share_their_scores_but_keep_their_names(plant_of):
    rows = compare(plant_of([["2 exp(-s)/(5s+1)"]])).contenders
    assert rows["dri"].responses is rows["simc"].responses is not rows["etf"].responses
    assert (rows["dri"].design.method, rows["simc"].design.method) == ("dri", "simc")


def test_a_row_is_what_design_gives(fed_column):
    options = {"form": "pid", "period": 5.0, "max_ms": 2.5}
    comparison = check_every_method_answers(fed_column, **options)
    row = comparison.contenders["decoupler static"]
    assert row.design == design(fed_column, method="decoupler", decoupling="static", **options)
    assert row.responses.steps == ("y1", "y2", "feed")
    assert max(each.design.verdict.ms for each in comparison.contenders.values()) <= 2.5
    assert "--form pid" in comparison.refused["chien"]


@pytest.mark.parametrize(("element", "cause"), [(2.0, "only gains"), ("1/(s-1)", "unstable in open loop")])
def test_a_plant_that_no_rule_covers_is_refused_once(element, cause, plant_of):
    with pytest.raises(Refusal, match=cause):
        compare(plant_of([[element]]))


def test_a_keyword_that_only_design_takes_is_rejected():
    with pytest.raises(TypeError, match="'detune'"):
        compare(load_plant("wood-berry"), detune=2)
