import numpy as np
import pytest
from scipy.optimize import minimize

from loopwright.config import InputError, Refusal, bundled_plants, load_plant
from loopwright.design import (
    analyze,
    analyze_frequency,
    analyze_pairing,
    gershgorin_radii,
    mu_upper_bound,
)

DIAGONAL = {"y1": "u1", "y2": "u2"}


def test_equivalent_transfer_functions_of_vinante_luyben():
    seen = analyze(load_plant("vinante-luyben")).coupling.equivalents
    assert [each.gain for each in seen] == pytest.approx([-1.3535, -2.0786, 4.4769, 2.6455], 1e-4)
    assert (seen[0].a1 / 60, seen[0].a2, seen[0].delay / 60) == pytest.approx((6.6910, 0, 0.9559), 1e-4)


def test_an_equivalent_of_second_order_scales_its_damping_and_delay(plant_of):
    analysis = analyze(plant_of([["exp(-s)/(4s^2+s+1)", "0.5/(3s+1)"], ["0.5/(4s+1)", "1/(s+1)^3"]]))
    first, *_, last = analysis.coupling.equivalents
    slowing = analysis.rarta[0, 0]
    assert (first.gain, first.a2, first.a1, first.delay) == pytest.approx((0.75, 4, slowing, slowing))
    assert (first.reduced, last.reduced) == (False, True)


def test_an_equivalent_never_has_a_negative_lag():
    coupling = analyze(load_plant("four-tanks-crossed")).coupling
    assert {(each.a1, each.delay) for each in coupling.equivalents} == {(None, None)}
    assert "RARTA" in coupling.not_applicable["equivalent_times"]


@pytest.mark.parametrize(
    ("name", "epsilon", "structure", "count"),
    [
        ("wood-berry", 0.15, "full", 2),
        ("wood-berry", 1, "decentralized", 0),
        ("three-rooms", 0.15, "decentralized", 0),
        ("three-rooms", 0, "full", 6),
    ],
)
def test_the_structure_follows_epsilon(name, epsilon, structure, count):
    coupling = analyze(load_plant(name), epsilon=epsilon).coupling
    assert (coupling.structure, len(coupling.cross_terms)) == (structure, count)


def test_ogunnaike_ray_keeps_three_cross_terms_and_fails_the_mu_condition():
    coupling = analyze(load_plant("ogunnaike-ray")).coupling
    assert [(mv[1], pv[1]) for pv, mv in coupling.cross_terms] == [("1", "2"), ("2", "1"), ("3", "1")]
    assert coupling.interaction_index[0, 1] == pytest.approx(0.33774 / 1.5247, 1e-3)
    assert coupling.steady_mu > 1


def test_an_index_above_1_is_inverted():
    index = analyze_pairing(load_plant("slow-diagonal"), DIAGONAL).interaction_index
    assert index[0, 1] == pytest.approx(0.047619 / 0.95238, 1e-4)


def test_curves_of_two_loops_follow_from_one_ratio():
    s = 1j * np.array([1e-6, 0.05, 0.4, 3])
    a, b = 12.8 * np.exp(-s) / (16.7 * s + 1), -18.9 * np.exp(-3 * s) / (21 * s + 1)
    c, d = 6.6 * np.exp(-7 * s) / (10.9 * s + 1), -19.4 * np.exp(-3 * s) / (14.4 * s + 1)
    curves = analyze_frequency(load_plant("wood-berry"), DIAGONAL, s.imag / 60)
    assert curves.rga[:, 0, 0] == pytest.approx(1 / (1 - b * c / (a * d)))
    assert curves.rga_number == pytest.approx(4 * np.abs(curves.rga[:, 0, 1]))
    assert curves.mu_limit == pytest.approx(np.abs(a * d / (b * c)) ** 0.5)
    assert pytest.approx(np.abs([b / a, c / d])) == curves.row_dominance.T
    assert pytest.approx(np.abs([c / a, b / d])) == curves.column_dominance.T
    assert curves.singular_values.prod(axis=1) == pytest.approx(np.abs(a * d - b * c))


def test_dominance_uses_the_scales(plant_of):
    rows = [["1/(s+1)", "5/(s+1)"], ["0.01/(s+1)", "1/(s+1)"]]
    plain, scaled = (analyze(plant_of(rows, scales=scales)).coupling for scales in ({}, {"y1": 10, "u1": 10}))
    assert (plain.dominant_rows, plain.dominant_columns) == (False, False)
    assert (scaled.dominant_rows, scaled.dominant_columns) == (True, True)


@pytest.mark.parametrize("size", [3, 5])
def test_the_mu_bound_is_near_the_best_scaling_and_above_mu(size):
    random = np.random.default_rng(size)
    matrices = random.normal(size=(4, size, size, 2)) @ [1, 1j]
    units = 10 ** random.uniform(-9, 9, size)
    bounds = mu_upper_bound(matrices * units / units[:, None])
    turns = np.exp(2j * np.pi * random.random((1000, 1, size)))
    for matrix, bound in zip(matrices, bounds, strict=True):
        best = minimize(lambda d, m: np.linalg.norm(m * np.exp(d - d[:, None]), 2), np.zeros(size), (matrix,))
        assert np.abs(np.linalg.eigvals(matrix * turns)).max() <= bound < best.fun * 1.005


def test_the_mu_bound_of_special_matrices():
    assert mu_upper_bound([[0, 5, 7], [0, 0, 9], [0, 0, 0]]) == 0
    assert mu_upper_bound(np.outer([1, 2, 3], [1j, -5, 0.1])) == pytest.approx(11.3, 1e-4)
    assert mu_upper_bound([[[0, np.inf], [1, 0]], [[0, 0], [0, 0]]]).tolist() == [np.inf, 0]
    for attempt in (lambda: mu_upper_bound([[1, 2]]), lambda: gershgorin_radii([[1]], "row")):
        with pytest.raises(InputError):
            attempt()


@pytest.mark.parametrize("name", bundled_plants())
def test_the_recommendation_names_the_pairs_and_any_disagreement(name, published):
    advice, right = analyze(load_plant(name)).recommendation, published[name]
    assert all(f"{pv} with {mv}" in advice.summary for pv, mv in right["pairing_rnga"].items())
    dissent = any(line.startswith("The RGA") for line in advice.disagreements)
    assert dissent == (right["pairing_rga"] != right["pairing_rnga"])


def test_cross_terms_are_not_recommended_on_large_relative_gains(plant_of):
    analysis = analyze(plant_of([["87.8/(75s+1)", "-86.4/(75s+1)"], ["108.2/(75s+1)", "-109.6/(75s+1)"]]))
    assert (analysis.coupling.structure, analysis.recommendation.structure) == ("full", "decentralized")
    assert "too sensitive to model errors" in str(analysis.recommendation)


def test_the_dynamic_rga_may_prefer_another_pairing(plant_of):
    analysis = analyze(plant_of([["5/(100s+1)", "1/(s+1)"], ["-4/(s+1)", "1/(100s+1)"]]), "rga")
    assert analysis.pairing == DIAGONAL
    assert "dynamic RGA prefers y1=u2, y2=u1" in str(analysis.recommendation)


def test_lost_integrity_is_explained():
    assert "It lacks integrity" in str(analyze(load_plant("alatiqi"), "rga").recommendation)


@pytest.mark.parametrize(
    ("element", "other", "lacking"),
    [
        (2.0, 1.0, {"rnga", "erga", "erga_critical", "curves", "equivalent_times"}),
        ("2/(s+1)", "1/(3s+1)", {"erga_critical"}),
        ("2 (1-3s) exp(-s)/(s+1)^2", "exp(-s)/(3s+1)", set()),
        ("2 exp(-s)", "exp(-s)/(3s+1)", {"erga"}),
        (
            "2/(s^2+1)",
            "1/(s+1)",
            {"rnga", "erga", "erga_critical", "integrity", "steady_mu", "equivalent_times"},
        ),
        ("2 exp(-s)/s^2", "exp(-s)/(3s+1)", {"erga", "erga_critical", "equivalents"}),
    ],
)
def test_a_measure_that_does_not_apply_says_why(element, other, lacking, plant_of):
    analysis = analyze(plant_of([[element, 0], [other, other]]))
    assert analysis.pairing == DIAGONAL
    assert {*analysis.not_applicable, *analysis.coupling.not_applicable} == lacking
    for measure, ratio in (("rnga", "rarta"), ("erga", "rfa"), ("erga_critical", "rfa_critical")):
        assert (
            (getattr(analysis, measure) is None) == (getattr(analysis, ratio) is None) == (measure in lacking)
        )
    assert (analysis.ranked[0].integrity is None) == ("integrity" in lacking)
    assert analysis.recommendation.structure == "decentralized"


def test_bad_pairings_and_frequencies(plant_of):
    plant = load_plant("wood-berry")
    for pairing in ({}, {"y1": "u3"}, {"u1": "y1"}, {"y1": "u1", "y2": "u1"}):
        with pytest.raises(InputError):
            analyze_pairing(plant, pairing)
    with pytest.raises(InputError, match="frequencies"):
        analyze_frequency(plant, DIAGONAL, [-1])
    with pytest.raises(Refusal, match="only gains"):
        analyze_frequency(plant_of([[1, 0], [0, 1]]), DIAGONAL)
    assert np.isnan(analyze_frequency(plant_of([["1/(s+1)"] * 2] * 2), DIAGONAL).rga).all()
