import inspect
import math

import numpy as np
import pytest

from loopwright.config import InputError, Refusal, load_plant
from loopwright.design import design, verify, wrong_signs
from loopwright.design.linear.reduction import reduced
from loopwright.design.linear.response import TransferMatrix
from loopwright.design.tuning.options import DesignOptions

WITH_BLT = [
    "wood-berry",
    "vinante-luyben",
    "isp-reactor",
    "ogunnaike-ray",
    "alatiqi",
    "three-rooms",
    "tyreus-stabilizer",
]


def gains(tuning, name):
    return {(entry.mv, entry.pv): getattr(entry, name) for entry in (*tuning.loops, *tuning.cross)}


@pytest.mark.parametrize("name", WITH_BLT)
def test_blt_matches_the_reference(name, published):
    made, right = design(load_plant(name), method="blt"), published[name]["blt"]
    assert [loop.kp for loop in made.tuning.loops] == pytest.approx(right["kp"], 1e-3)
    assert [loop.kp / loop.ki for loop in made.tuning.loops] == pytest.approx(right["ti"], 1e-3)
    assert (made.verdict.ms, made.verdict.mt) == pytest.approx((right["ms"], right["mt"]), 2e-3)


def test_blt_with_derivative_peaks_at_four_decibels_with_more_gain():
    tuning = design(load_plant("wood-berry"), method="blt", form="pid", derivative_filter=3.0).tuning
    s = 1j * np.geomspace(0.01, 10, 5000)
    c1, c2 = (loop.kp + loop.ki / s + loop.kd * s / (0.05 * s + 1) for loop in tuning.loops)
    elements = [(12.8, 16.7, 1), (-18.9, 21, 3), (6.6, 10.9, 7), (-19.4, 14.4, 3)]
    g11, g12, g21, g22 = (k * np.exp(-delay * s) / (lag * s + 1) for k, lag, delay in elements)
    determinant = (1 + g11 * c1) * (1 + g22 * c2) - g12 * g21 * c1 * c2
    assert 20 * np.log10(np.abs(1 - 1 / determinant).max()) == pytest.approx(4, abs=0.01)
    assert tuning.loops[0].kp > 0.4
    assert tuning.loops[0].tf == 0.05


def test_etf_matches_the_published_settings():
    loops = design(load_plant("vinante-luyben"), method="etf").tuning.loops
    assert [loop.kp for loop in loops] == pytest.approx([-1.666, 3.2007], 1e-3)
    assert [loop.kp / loop.ki for loop in loops] == pytest.approx([7, 9.2], 1e-3)
    full = design(load_plant("wood-berry"), method="etf", structure="full").tuning
    order = [("u1", "y1"), ("u1", "y2"), ("u2", "y1"), ("u2", "y2")]
    assert [gains(full, "kp")[at] for at in order] == pytest.approx([0.6831, -0.1235, 0.1939, -0.1296], 1e-3)
    assert [gains(full, "ki")[at] for at in order] == pytest.approx(
        [0.04091, -0.01133, 0.009235, -0.008997], 1e-3
    )


@pytest.mark.parametrize(
    ("epsilon", "kept"), [(None, {"u1y2", "u2y1", "u3y1"}), (0.2, {"u1y2", "u2y1"}), (1, set())]
)
def test_sparse_keeps_the_terms_that_interact(epsilon, kept):
    tuning = design(load_plant("ogunnaike-ray"), method="etf", structure="sparse", epsilon=epsilon).tuning
    assert {cross.mv + cross.pv for cross in tuning.cross} == kept


@pytest.mark.parametrize("name", ["alatiqi", "circulant"])
def test_an_unstable_result_is_refused(name, monkeypatch):
    with pytest.raises(Refusal, match=r"unstable.*try"):
        design(load_plant(name), method="etf", structure="sparse", gain_margin=3)
    monkeypatch.setattr("loopwright.design.tuning.design.MAX_LOOPS_OPTIMISED", 0)  # the rules then thin it
    assert design(load_plant(name), structure="sparse").verdict.stable


@pytest.mark.parametrize("element", ["2 exp(-s)/(5s+1)", "2 exp(-s)/(9s^2+2s+1)"])
def test_etf_delivers_its_gain_margin(element, plant_of, tuning_of):
    plant = plant_of([[element]])
    (loop,) = design(plant, method="etf", form="pid", gain_margin=4, derivative_filter=1e-3).tuning.loops
    for factor, stable in ((3.95, True), (4.05, False)):
        raised = {"kp": loop.kp * factor, "ki": loop.ki * factor, "kd": (loop.kd or 0) * factor, "tf": 1e-3}
        assert verify(plant, tuning_of(raised)).stable == stable


def test_the_half_rule_gives_skogestads_example(plant_of):
    text = "(1-0.3s)/((2s+1)(s+1)(0.4s+1)(0.2s+1)(0.05s+1)^3)"
    first, second = (reduced(TransferMatrix.of(plant_of([[text]])), 0, 0, order) for order in (1, 2))
    assert (first.a1, first.delay) == pytest.approx((2.5, 0.5 + 0.4 + 0.2 + 0.15 + 0.3))
    assert (second.a1, second.a2, second.delay) == pytest.approx((3.2, 2.4, 0.2 + 0.2 + 0.15 + 0.3))


def test_a_fit_sees_through_a_cancelled_lead(plant_of):
    element = reduced(TransferMatrix.of(plant_of([["3 (2s+1) exp(-s)/((2s+1)(7s+1))"]])), 0, 0, 1)
    assert (element.gain, element.a1, element.delay) == pytest.approx((3, 7, 1), 1e-4)


def test_a_dominant_lead_is_not_taken_for_a_resonance(plant_of):
    (loop,) = design(plant_of([["(3.69s+1) exp(-0.34s)/(0.34s+1)"]]), method="etf", form="pid").tuning.loops
    assert loop.ki > 0
    assert loop.kd is None


@pytest.mark.parametrize("name", ["furnace", "four-tanks-crossed", "tyreus-stabilizer"])
def test_the_default_tunes_hard_bundled_plants(name):
    plant = load_plant(name)
    made = design(plant, period=1.0)
    assert made.verdict.integrity
    assert made.verdict == verify(plant, made.tuning, period=1.0)
    assert wrong_signs(plant, made.tuning) == {}


@pytest.mark.parametrize(
    "rows",
    [
        [
            ["0.928 exp(-16.2s)/(160s+1)", "0.243 exp(-67s)/(512s+1)"],
            ["0.372 exp(-64s)/(389s+1)", "0.497 exp(-19s)/(168s+1)"],
        ],
        [["1/s", "2/s"], ["3/(5s+1)", "1/(2s+1)"]],
        [["-0.1 exp(-s)/(s (2s+1))", 0], ["3 exp(-s)/(5s+1)", "exp(-2s)/(2s+1)"]],
        [["(1-4s) exp(-s)/(3s+1)^4"]],
        [["(20s+1) exp(-s)/((3s+1)(4s+1))"]],
        [["exp(-s)/(25s^2+s+1)"]],
        [["2 exp(-5s)"]],
        [["0.01/s"]],
        [[2, "0.5/(4s+1)"], [0.3, "1/(9s+1)"]],
        [["1/(s+1)", "0.2/(s+1)", "0.1/(s+1)"], ["0.1/(s+1)", "0.1/(s+1)", "exp(-s)/(s+1)"]],
    ],
    ids=[
        "two heaters",
        "level",
        "triangular",
        "inverse",
        "lead",
        "ringing",
        "delay",
        "tank",
        "static",
        "wide",
    ],
)
@pytest.mark.parametrize("form", ["pi", "pid"])
def test_the_default_is_robust_on_awkward_plants(rows, form, plant_of):
    made = design(plant_of(rows), form=form)
    assert made.verdict.integrity
    assert made.verdict.ms < 3
    assert all(loop.ki for loop in made.tuning.loops)


@pytest.mark.parametrize("method", ["blt", "etf"])
def test_minutes_and_seconds_give_one_controller(method, plant_of):
    minutes = plant_of([["0.1 exp(-s)/s", "0.02 exp(-2s)/s"], ["0.3/(5s+1)", "exp(-s)/(2s+1)^2"]], "min")
    seconds = plant_of([[minutes.transfer(y, u) for u in minutes.inputs] for y in minutes.outputs])
    one, other = (design(plant, method=method, form="pid", period=2.0) for plant in (minutes, seconds))
    assert (one.tuning.time_unit, other.tuning.time_unit) == ("min", "s")
    for a, b in zip(one.tuning.terms, other.tuning.terms, strict=True):
        assert (a.kp, a.ki, a.kd, a.tf) == pytest.approx((b.kp, b.ki, b.kd, b.tf), 1e-3)


@pytest.mark.parametrize("method", ["blt", "etf"])
def test_a_slow_scan_is_designed_for(method):
    plant = load_plant("vinante-luyben")
    assert not verify(plant, design(plant, method=method).tuning, period=120.0).stable
    assert design(plant, method=method, period=120.0).verdict.ms < 3


def test_the_search_ends_with_the_full_verdict(plant_of):
    rows = [[{"gain": k, "lags": [5], "delay": 1} for k in row] for row in (np.eye(8) + 0.02).tolist()]
    verdict = design(plant_of(rows), gain_margin=4).verdict
    assert verdict.integrity and not verdict.integrity_sampled


def test_limits_are_met_or_refused():
    plant = load_plant("wood-berry")
    verdict = design(plant, max_ms=1.5, max_mt=1.2, max_ks=0.3).verdict
    assert verdict.ms <= 1.5 and verdict.mt <= 1.2 and verdict.ks <= 0.3
    with pytest.raises(Refusal, match=r"Ms is 2.105, above the limit of 1.5"):
        design(plant, method="blt", detune=2.5446, max_ms=1.5)
    with pytest.raises(Refusal, match="looser limits"):
        design(plant, method="etf", max_mt=0.9)


@pytest.mark.parametrize(
    ("rows", "settings", "cause"),
    [
        ([["1/(s-1)"]], {}, "unstable in open loop"),
        ([["1/s^2"]], {}, "is a double integrator"),
        ([[2.0]], {}, "only gains"),
        ([["1/(s+1)^2"]], {"method": "blt"}, "no ultimate gain"),
        ([["1/(s+1)", 0], [0, 1]], {"pairing": {"y1": "u2", "y2": "u1"}}, "no steady-state effect"),
        ([["1/(s+1)", 1], [1, 1]], {"pairing": {"y1": "u1", "y2": "u2"}}, "singular"),
        ([["1/(s+1)", 2], [1, 1]], {"pairing": {"y1": "u1", "y2": "u2"}, "method": "blt"}, "ultimate"),
    ],
)
def test_what_the_rules_do_not_cover_is_refused(rows, settings, cause, plant_of):
    with pytest.raises(Refusal, match=cause):
        design(plant_of(rows), **settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "blt", "structure": "full"},
        {"method": "blt", "gain_margin": 3},
        {"method": "ziegler"},
        {"structure": "dense"},
        {"epsilon": 0.2},
        {"structure": "sparse", "epsilon": 2},
        {"derivative_filter": 1.0},
        {"gain_margin": 1},
        {"gain_margin": math.nan},
        {"max_ms": math.nan},
        {"period": 0},
        {"method": "etf", "detune": 2},
        {"method": "simc", "detune": 0},
        {"method": "simc", "weights": {"y1": 2}},
        {"method": "blt", "weights": {"y9": 2}},
        {"method": "blt", "weights": {"y1": math.inf}},
        {"method": "chien", "form": "pid"},
        {"method": "svd", "structure": "decentralized"},
        {"method": "decoupler", "decoupling": "inverted"},
        {"method": "gershgorin", "phase_margin": 120},
        {"decoupling": "static"},
        {"detune": 2, "gain_margin": 3},
        {"objective": "speed"},
        {"method": "blt", "objective": "load"},
        {"method": "etf", "gain_error": 0.1},
        {"method": "optimal", "detune": 2},
        {"structure": "full", "max_cross": 1},
        {"max_cross": -1},
        {"gain_error": 1.0},
        {"alike": True},
        {"also": [load_plant("three-rooms")]},
        {"feedforward": True},
        {"pairing": {"y1": "u1", "y2": "u1"}},
        {"pairing": {"y9": "u1"}},
    ],
)
def test_a_setting_is_never_ignored(settings):
    with pytest.raises(InputError):
        design(load_plant("wood-berry"), **settings)


def test_the_options_object_has_every_keyword_with_the_same_default():
    parameters = inspect.signature(design).parameters.values()
    defaults = {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}
    assert defaults.items() <= vars(DesignOptions()).items()
