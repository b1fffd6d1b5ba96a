import math
import re
from itertools import combinations

import numpy as np
import pytest

from loopwright.config import InputError, Plant, Refusal, Tuning, load_plant
from loopwright.design import analyze, design, step_responses, verify, worst_case
from support.random_plants import random_plant


def setpoint_iae(plant, tuning):
    return step_responses(plant, tuning, list(tuning.pairing)).iae.sum()


@pytest.mark.parametrize(("structure", "target"), [("decentralized", 0.44), ("full", 0.32)])
def test_it_beats_blt_at_blts_own_peaks(structure, target, published):
    plant, blt = load_plant("wood-berry"), published["wood-berry"]["blt"]
    limits = {"max_ms": blt["ms"], "max_mt": blt["mt"], "max_ks": math.inf}
    tuning = design(plant, structure=structure, objective="setpoint", **limits).tuning
    verdict = verify(plant, tuning)
    assert verdict.integrity and verdict.ms <= blt["ms"] and verdict.mt <= blt["mt"]
    assert setpoint_iae(plant, tuning) / 60 <= target * blt["setpoint_iae"]


def test_boyds_problem_with_one_cross_term():
    limits = {"max_ms": 1.4, "max_mt": 1.4, "max_ks": 0.738}
    made = design(
        load_plant("wood-berry"),
        form="pid",
        derivative_filter=18,
        objective="low-frequency",
        max_cross=1,
        **limits,
    )
    ki = np.zeros((2, 2))
    for term in made.tuning.terms:
        ki[int(term.mv[1]) - 1, int(term.pv[1]) - 1] = 60 * term.ki
    norm = np.linalg.norm(np.linalg.inv([[12.8, -18.9], [6.6, -19.4]] @ ki), 2)
    assert norm <= 3.51 and made.verdict.ks <= 0.738 and made.verdict.integrity
    none, one, both = made.trade_off
    assert (one.chosen, len(made.tuning.cross)) == (True, 1)
    assert [norm * row.cost / one.cost for row in (none, both)] == pytest.approx([12.8, 2.25], 4e-3)


def test_each_objective_is_best_at_its_own(plant_of):
    plant = plant_of([["2 exp(-s)/(20s+1)"]])
    setpoint, balanced, load = (
        step_responses(plant, design(plant, objective=objective).tuning).iae.ravel()
        for objective in ("setpoint", "balanced", "load")
    )
    assert setpoint[0] < balanced[0] <= 1.001 * load[0]
    assert load[1] <= 1.001 * balanced[1] < setpoint[1]


def test_it_is_deterministic_and_independent_of_units(plant_of):
    def tuned(y2=1.0, u1=1.0):
        rows = [[f"{2 / u1}/(9s+1)", "0.5/(7s+1)"], [f"{y2 / u1}/(12s+1)", f"{3 * y2}/(5s+1)"]]
        return design(plant_of(rows, scales={"y2": y2, "u1": u1})).tuning

    plain, other = tuned(), tuned(y2=1e4, u1=1e-3)
    assert plain == tuned()
    assert [other.loops[0].kp * 1e3, other.loops[1].kp * 1e4] == pytest.approx(
        [each.kp for each in plain.loops], 0.01
    )
    assert 1 < 2 * plain.loops[0].kp < 15  # with no dead time, only the noise limit holds it


def test_no_dead_time_and_no_noise_limit_has_no_optimum(plant_of):
    with pytest.raises(Refusal, match="--max-ks"):
        design(plant_of([["1/(5s+1)"]]), max_ks=math.inf)


def test_the_nearest_limits_can_be_typed_back(plant_of):
    plant = plant_of([["2 exp(-s)/(5s+1)"]])
    with pytest.raises(Refusal, match="nearest") as refusal:
        design(plant, max_ks=0.3)
    nearest = float(re.search(r"--max-ks ([\d.]+\d)", str(refusal.value))[1])
    assert nearest == pytest.approx(0.5, 0.02)  # CS is 1/K at steady state
    assert design(plant, max_ks=nearest).verdict.ks <= nearest


def test_the_limits_hold_over_stated_errors():
    plant = load_plant("vinante-luyben")
    robust = design(plant, gain_error=0.1, delay_error=0.2).tuning
    assert worst_case(plant, robust, gain=0.1, delay=0.2).ms <= 1.7
    assert worst_case(plant, design(plant).tuning, gain=0.1, delay=0.2).ms > 1.8


def test_the_limits_hold_at_every_operating_point(plant_of):
    low, high = plant_of([["exp(-s)/(9s+1)"]]), plant_of([["2 exp(-2s)/(6s+1)"]])
    tuning = design(low, also=[high], period=0.5).tuning
    assert verify(low, tuning, period=0.5).ms < verify(high, tuning, period=0.5).ms <= 1.7
    with pytest.raises(Refusal, match='stable over 2 plants: "u1" moves "y1" one way in plant 1'):
        design(low, also=[plant_of([["-exp(-s)/(9s+1)"]])])


def test_a_files_uncertainty_is_used_unless_ignored(plant_of):
    signals = {"format": 1, "time_unit": "s", "inputs": {"u1": {}}, "outputs": {"y1": {}}}
    errors = {"y1": {"u1": {"gain": 0.2, "delay": 1.0}}}
    plant = Plant(**signals, model={"y1": {"u1": "exp(-s)/(9s+1)"}}, uncertainty=errors)
    worst, made = plant_of([["1.2 exp(-2s)/(9s+1)"]]), design(plant)
    assert "[uncertainty]" in " ".join(made.notes)
    assert (
        verify(worst, made.tuning).ms <= 1.7 < verify(worst, design(plant, ignore_uncertainty=True).tuning).ms
    )


def test_integrity_is_kept_unless_waived():
    plant = load_plant("isp-reactor")
    kept, waived = (design(plant, structure="full", waive_integrity=flag) for flag in (False, True))
    assert kept.verdict.integrity
    products = [
        np.prod(step_responses(plant, each.tuning).iae.reshape(2, -1).sum(axis=1)) for each in (kept, waived)
    ]
    assert products[1] <= 1.02 * products[0]


def test_warnings_describe_the_pairing_that_is_used(plant_of):
    """The relative gain is 0.2 on the diagonal, which RNGA prefers, and 0.8 off it."""
    plant = plant_of([["exp(-8s)/(s+1)", "-2 exp(-s)/(30s+1)"], ["2 exp(-s)/(30s+1)", "exp(-8s)/(s+1)"]])
    assert "small relative gains" in " ".join(analyze(plant).warnings)
    made = design(plant)
    assert made.tuning.pairing == {"y1": "u2", "y2": "u1"}
    assert "small relative gains" not in " ".join(made.warnings)


def test_close_pairings_are_decided_in_closed_loop(plant_of):
    """RNGA sees only that the diagonal's residence times are shorter, not that they are all dead time."""
    plant = plant_of([["exp(-8s)/(s+1)", "-exp(-s)/(9s+1)"], ["exp(-s)/(9s+1)", "exp(-8s)/(s+1)"]])
    made, ranked_first = design(plant), design(plant, pairing={"y1": "u1", "y2": "u2"})
    assert made.tuning.pairing == {"y1": "u2", "y2": "u1"}
    assert "so another is used" in " ".join(made.warnings)
    assert setpoint_iae(plant, made.tuning) < setpoint_iae(plant, ranked_first.tuning)


def test_levels_keep_their_integral_action(plant_of):
    levels = plant_of([["0.1exp(-s)/s", "-0.1exp(-s)/s"], ["0.05exp(-2s)/s", "0.2exp(-s)/s"]])

    def product(objective):
        tuning = design(levels, objective=objective).tuning
        return math.prod(
            step_responses(levels, tuning, steps).iae.sum() for steps in (["y1", "y2"], ["u1", "u2"])
        )

    assert product("balanced") <= 1.02 * product("load")


def test_an_unfiltered_derivative_cannot_meet_a_noise_limit():
    for limit, error in (({}, Refusal), ({"max_ks": 20}, InputError)):
        with pytest.raises(error, match="--filter 0"):
            design(load_plant("wood-berry"), form="pid", derivative_filter=0.0, **limit)


def test_outputs_of_very_different_size_and_no_scale_are_pointed_out():
    model = {"y1": {"u1": "exp(-s)/(5s+1)"}, "y2": {"u1": "10/(6s+1)", "u2": "30exp(-s)/(5s+1)"}}
    signals = {"inputs": {"u1": {}, "u2": {}}, "outputs": {"y1": {}, "y2": {}}}
    made = design(Plant(format=1, time_unit="s", model=model, **signals))
    assert any("y1 = 1, y2 = 30" in warning for warning in made.warnings)


def test_cross_terms_are_found_at_the_edge_of_integrity():
    """At these peaks the best gains are nearly unstable with loops in manual, in sharp resonances."""
    plant = load_plant("alatiqi")
    options = {"objective": "setpoint", "max_ms": 9, "max_mt": 9, "max_ks": math.inf}
    single, full = (design(plant, structure=each, **options).tuning for each in ("decentralized", "full"))
    assert setpoint_iae(plant, full) < 0.5 * setpoint_iae(plant, single)
    for count in (1, 2, 3):
        for loops in combinations(full.loops, count):
            signals = {name for loop in loops for name in (loop.pv, loop.mv)}
            cross = [term for term in full.cross if {term.pv, term.mv} <= signals]
            part = verify(plant, Tuning(format=1, time_unit=full.time_unit, loops=loops, cross=cross))
            assert part.stable and part.ms < 40


def test_cross_terms_are_found_between_a_fast_loop_and_a_slow_one(plant_of):
    slow = ["0.5exp(-300s)/(4000s+1)", "2exp(-200s)/((3000s+1)(400s+1))"]
    plant = plant_of([["1.2exp(-0.1s)/(0.8s+1)", "0.1/(2s+1)"], slow])
    assert len(design(plant, period=0.1, structure="full", form="pid").tuning.cross) == 2


def test_a_pairing_with_integrity_is_sought_down_the_ranking():
    plant = random_plant(197)
    assert [each.integrity for each in analyze(plant, count=3).ranked] == [False] * 3
    made = design(plant)
    assert verify(plant, made.tuning).integrity
    assert "pairing would be unstable with some loops in manual" in " ".join(made.warnings)


def test_the_rgas_pairing_is_tuned_however_low_rnga_ranks_it(plant_of):
    slow, quick = "exp(-s)/(200s+1)", "exp(-s)/(s+1)"
    signs = ([0, 1, -1, 1], [-1, 0, 1, 1], [1, -1, 0, 1], [-1, -1, -1, 0])
    plant = plant_of([[f"{0.03 * sign}{quick}" if sign else slow for sign in row] for row in signs])
    diagonal = {f"y{n}": f"u{n}" for n in range(1, 5)}
    assert diagonal not in [each.pairs for each in analyze(plant, count=3).ranked]
    assert design(plant).tuning.pairing == diagonal


def test_a_plant_that_needs_large_moves_loosens_no_other_limit(plant_of):
    usual, weak = plant_of([["exp(-s)/(9s+1)"]]), plant_of([["0.005exp(-s)/(9s+1)"]])
    made = design(usual, also=[weak])
    assert made.verdict.ms <= 1.7 and not made.warnings
    with pytest.raises(Refusal, match=r"are --max-ms 1\.5 --max-ks 20[01]\."):
        design(usual, also=[weak], max_ms=1.5, max_ks=20)


def test_errors_that_make_the_gains_singular_are_named(plant_of):
    plant = plant_of([[f"{gain}exp(-s)/(75s+1)" for gain in row] for row in ([88, -86], [108, -110])])
    with pytest.raises(Refusal, match=r"gain matrix's determinant changes sign.*--alike"):
        design(plant, gain_error=0.1)
    assert design(plant, gain_error=0.1, alike=True).verdict.stable


def uncertain_plant(pv, mv, error, upper=0.1):
    model = {
        "y1": {"u1": "2exp(-s)/(9s+1)", "u2": f"{upper}exp(-2s)/(7s+1)"},
        "y2": {"u1": "exp(-2s)/(12s+1)", "u2": "3exp(-s)/(5s+1)"},
    }
    signals = {"inputs": {"u1": {}, "u2": {}}, "outputs": {"y1": {}, "y2": {}}}
    return Plant(format=1, time_unit="s", model=model, uncertainty={pv: {mv: {"gain": error}}}, **signals)


@pytest.mark.parametrize(("mv", "error"), [("u1", 1.0), ("u1", 1.5), ("u2", 100)])
def test_a_gain_of_unknown_sign_that_the_loops_cannot_tolerate_is_named(mv, error):
    plant = uncertain_plant("y1", mv, error)
    with pytest.raises(
        Refusal, match=f'from "{mv}" to "y1".*Repeat that step test.*--ignore-uncertainty'
    ) as refusal:
        design(plant)
    assert "--pairing" not in str(refusal.value)
    assert design(plant, ignore_uncertainty=True).verdict.stable


def test_an_interaction_of_unknown_sign_is_allowed_for():
    made = design(uncertain_plant("y1", "u2", 3))
    assert 'from "u2" to "y1" (±300%) unknown' in " ".join(made.notes)
    assert all(verify(uncertain_plant("y1", "u2", 0, upper), made.tuning).ms <= 1.7 for upper in (-0.2, 0.4))


def test_a_loop_of_unknown_sign_leads_to_another_pairing():
    made = design(uncertain_plant("y1", "u1", 1.1, upper=-4))
    assert made.tuning.pairing == {"y1": "u2", "y2": "u1"}
    assert (
        'is unsafe: the plant file\'s [uncertainty] leaves the sign of the gain from "u1"'
        in made.warnings[-1]
    )


@pytest.mark.parametrize(("model", "lingers"), [("exp(-s)/(900s+1)", True), ("exp(-s)/(5s+1)", False)])
def test_a_long_integral_time_is_pointed_out(model, lingers, plant_of):
    warnings = design(plant_of([[model]]), objective="setpoint").warnings
    assert any('integral time of "y1"' in each for each in warnings) == lingers
