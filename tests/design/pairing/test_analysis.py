from itertools import permutations

import numpy as np
import pytest
from scipy.optimize import brentq

from loopwright.config import Refusal, Signal, bundled_plants, load_plant
from loopwright.design import analyze, rga


def columns(pairs):
    return [int(mv[1:]) for mv in pairs.values()]


@pytest.mark.parametrize("name", bundled_plants())
def test_measures_and_pairings_match_the_reference(name, published):
    plant, right = load_plant(name), published[name]
    analysis = analyze(plant)
    for key in ("rga", "rnga", "rarta"):
        np.testing.assert_allclose(getattr(analysis, key), right[key], rtol=1e-3)
    np.testing.assert_allclose(analysis.residence_time / plant.unit_seconds, right["residence_time"], 1e-3)
    assert analysis.pairing == right["pairing_rnga"]
    assert analysis.ranked[0].niederlinski == pytest.approx(right["niederlinski_of_pairing_rnga"], 1e-3)
    assert analyze(plant, "rga").pairing == right["pairing_rga"]
    disagree = right["pairing_rga"] != right["pairing_rnga"]
    assert any("disagree" in warning for warning in analysis.warnings) == disagree
    bare = {group: dict.fromkeys(getattr(plant, group), Signal()) for group in ("inputs", "outputs")}
    unscaled = analyze(plant.model_copy(update=bare))
    assert unscaled.condition_number == pytest.approx(right["unscaled_condition_number"], 1e-3)


@pytest.mark.parametrize("seed", range(25))
def test_the_ranking_equals_brute_force(seed, plant_of):
    random = np.random.default_rng(seed)
    size = 2 + seed % 5
    gain = random.normal(size=(size, size))
    relative, rows = gain * np.linalg.inv(gain).T, np.arange(size)
    admissible = [
        order
        for order in permutations(range(size))
        if relative[rows, order].min() > 0 and np.linalg.det(gain[:, order]) / gain[rows, order].prod() > 0
    ]
    scores = {
        "rga": lambda order: np.abs(relative[rows, order] - 1).sum(),
        "zeta": lambda order: abs(gain.prod() / gain[rows, order].prod() ** 2),
    }
    for rule, score in scores.items():
        ranked = analyze(plant_of(gain.tolist()), rule, count=8).ranked
        found = [tuple(n - 1 for n in columns(each.pairs)) for each in ranked]
        assert list(map(score, found)) == pytest.approx(sorted(map(score, admissible))[:8])
        assert len(set(found) & set(admissible)) == len(found)


def test_a_hundred_loops_find_their_planted_pairing(plant_of):
    random = np.random.default_rng(1)
    order = random.permutation(100)
    gain = np.eye(100)[order] + 0.03 * random.normal(size=(100, 100))
    plant = plant_of([[{"num": [k], "den": [10, 1], "delay": 1} for k in row] for row in gain.tolist()])
    assert columns(analyze(plant).pairing) == list(order + 1)


def test_a_best_scoring_pairing_with_a_negative_index_is_rejected(plant_of):
    analysis = analyze(plant_of([[5 / 3, 1, 1], [1, 1 / 3, 1], [1, 1, 1 / 3]]))
    assert columns(analysis.pairing) == [1, 3, 2]
    assert analysis.ranked[0].niederlinski == pytest.approx(4 / 45)
    assert columns(analysis.rejected[0].pairs) == [1, 2, 3]
    assert analysis.rejected[0].relative_gains == pytest.approx((10, 1, 1))
    assert "Niederlinski" in analysis.rejected[0].objection
    assert (analysis.rule, analysis.rnga) == ("rga", None)


def test_alatiqi_gets_its_warnings():
    plant = load_plant("alatiqi")
    assert "the second-best pairing is close" in " ".join(analyze(plant).warnings)
    by_rga = analyze(plant, "rga")
    assert "small relative gains" in " ".join(by_rga.warnings)
    assert [each.integrity for each in by_rga.ranked] == [False, True]
    best = by_rga.ranked[0]
    assert (*best.relative_gains, best.niederlinski) == pytest.approx((0.05, 2.3, 0.13, 0.96, 34), 0.015)
    rows = [by_rga.outputs.index(pv) for pv in best.fails_together]
    part = by_rga.gain[np.ix_(rows, [by_rga.inputs.index(best.pairs[pv]) for pv in best.fails_together])]
    assert np.linalg.det(part) / np.diag(part).prod() < 0


@pytest.mark.parametrize(
    ("gain", "order", "zeta", "index", "negative"),
    [
        ([[-0.64, -0.21, 1.82], [-0.6, 1.19, -0.34], [0.55, -1.12, 1.14]], [2, 1, 3], -2.021, 4.853, -1.55),
        (
            [
                [4.09, -6.36, -0.25, -0.49],
                [-4.17, 6.93, -0.05, 1.53],
                [1.73, 5.11, 4.61, -5.49],
                [-11.2, 14, 0.1, 4.49],
            ],
            [2, 4, 1, 3],
            -39155,
            46.47,
            -0.98,
        ),
    ],
)
def test_the_published_zeta_rule_is_only_reported(gain, order, zeta, index, negative, plant_of):
    analysis = analyze(plant_of(gain), "zeta")
    assert columns(analysis.published_zeta.pairs) == order
    assert (analysis.published_zeta.zeta, analysis.published_zeta.niederlinski) == pytest.approx(
        (zeta, index), 1e-3
    )
    assert min(analysis.published_zeta.relative_gains) == pytest.approx(negative, abs=0.005)
    assert min(analysis.ranked[0].relative_gains) > 0
    assert "sign is flipped" in " ".join(analysis.warnings)
    flipped = analyze(plant_of((np.array(gain) * ([-1] + [1] * (len(gain) - 1))).tolist()), "zeta")
    assert flipped.pairing == analysis.pairing
    if len(gain) % 2:  # a column of odd length changes the ratio's sign
        assert flipped.published_zeta.pairs != analysis.published_zeta.pairs


def test_zeta_and_the_index_of_two_loops_are_for_the_pairing_named():
    best = analyze(load_plant("wood-berry")).ranked[0]
    assert (best.zeta, best.niederlinski) == pytest.approx((18.9 * 6.6 / (12.8 * 19.4), 0.49766), 1e-4)


def test_zeta_cancels_a_zero_gain(plant_of):
    analysis = analyze(plant_of([[-4.19, 0, 1], [1, -25.96, 6.19], [1, 1, 1]]), "zeta")
    assert columns(analysis.pairing) == columns(analysis.published_zeta.pairs) == [1, 2, 3]


def test_erga_by_bandwidth():
    analysis = analyze(load_plant("vinante-luyben"))
    assert (analysis.erga[0, 0], analysis.rfa[0, 0]) == pytest.approx((1.5939, 1.5939 / 1.6254), 1e-4)


def test_erga_by_critical_frequency():
    def critical(lag, delay):
        return brentq(lambda omega: np.arctan(lag * omega) + delay * omega - np.pi, 0, 99)

    ratio = (
        1.3 * critical(7, 0.3) * 2.8 * critical(9.5, 1.8) / (2.2 * critical(7, 1) * 4.3 * critical(9.2, 0.35))
    )
    analysis = analyze(load_plant("vinante-luyben"))
    assert analysis.erga_critical[0, 0] == pytest.approx(1 / (1 - ratio))
    assert analysis.rfa_critical[0, 0] == pytest.approx(1 / (1 - ratio) / 1.6254, 1e-4)


def test_each_direction_is_what_the_scaled_gains_do():
    plant = load_plant("ogunnaike-ray")
    analysis = analyze(plant)
    for direction in analysis.directions:
        moves = [weight * plant.inputs[name].effective_scale for name, weight in direction.inputs.items()]
        effects = [weight * plant.outputs[name].effective_scale for name, weight in direction.outputs.items()]
        assert analysis.gain @ moves == pytest.approx(direction.gain * np.array(effects))
        assert np.linalg.norm(list(direction.inputs.values())) == pytest.approx(1)


def test_one_input_that_feeds_two_levels(plant_of):
    plant = plant_of([["1/s", 2, 1], ["1/s", 1, 3], [1, 1, 1]])
    assert analyze(plant).rga == pytest.approx(rga([[1e9, 2, 1], [1e9, 1, 3], [1, 1, 1]]), abs=1e-6)


def test_dominant_gains_have_integrity_at_any_size(plant_of):
    assert analyze(plant_of((np.eye(20) + 0.02).tolist()), count=1).ranked[0].integrity is True


@pytest.mark.parametrize("gain", [[[1, 1], [1, 1]], [[0.1, 0.3], [0.7, 2.1]], [[1, 0], [2, 0]], [[0, 0, 0]]])
def test_singular_gains_are_refused(gain, plant_of):
    with pytest.raises(Refusal, match="singular"):
        analyze(plant_of(gain))


def test_wide_scales_are_not_singularity():
    gain = np.array([[12.8, -18.9], [6.6, -19.4]])
    assert rga(gain * [1e-12, 1e9] * [[1e10], [1e-8]]) == pytest.approx(rga(gain))


@pytest.mark.parametrize(
    ("rows", "first"),
    [
        ([["1/s", "2/s"], ["3/(5s+1)", "1/(2s+1)"]], -0.2),
        ([["1/s", "2/(s+1)"], ["3/s", "1/(2s+1)"]], -0.2),
        ([["1/s", "2/(s+1)"], ["3/(5s+1)", "1/(2s+1)"]], 1),
        ([["1/(s+1)", "9s/(s+1)"], ["3/(5s+1)", "1/(2s+1)"]], 1),
    ],
)
def test_the_rga_is_the_limit_at_zero_frequency(rows, first, plant_of):
    assert analyze(plant_of(rows)).rga[0, 0] == pytest.approx(first)


def test_an_element_beside_an_integrator_keeps_its_residence_time(plant_of):
    analysis = analyze(plant_of([["exp(-s)/s", "2 exp(-3s)/(4s+1)"], [0, "1/(2s+1)"]]))
    np.testing.assert_allclose(analysis.residence_time, [[1, 7], [np.nan, 2]])


@pytest.mark.parametrize(
    ("element", "cause"),
    [
        ("(9s+1)/(s+1)^2", 'above 0 in every element, but the one from "u1" to "y1" has none'),
        ("1/(1-s)", "unstable"),
    ],
)
def test_an_rnga_without_meaning_is_withheld(element, cause, plant_of):
    analysis = analyze(plant_of([[element, "0.2/(s+1)"], [0, "1/(s+1)"]]))
    assert (analysis.rnga, analysis.rule) == (None, "rga")
    assert cause in " ".join(analysis.warnings)


def test_the_best_square_part_is_chosen(plant_of):
    gain = [[0.5, 0.07, 0.04], [0.004, -0.003, -0.001]]
    wide, tall = analyze(plant_of(gain)), analyze(plant_of(np.transpose(gain).tolist()))
    assert wide.pairing == tall.pairing == {"y1": "u1", "y2": "u2"}
    assert wide.rga[0, 0] == pytest.approx(0.84, abs=0.005)
