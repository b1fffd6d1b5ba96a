from itertools import combinations

import numpy as np
import pytest

from loopwright.design import analyze


def least_values(gain):
    subsets = np.array(list(combinations(range(len(gain)), gain.shape[1])))
    return np.sort(np.linalg.svdvals(gain[subsets])[:, -1])[::-1]


def test_subsets_are_ranked_by_singular_value_and_scored_by_rga(plant_of):
    selection = analyze(plant_of([[0.5, 0.07, 0.04], [0.004, -0.003, -0.001]])).selection
    assert [each.inputs for each in selection.subsets] == [("u1", "u2"), ("u1", "u3"), ("u2", "u3")]
    assert [each.rga[0, 0] for each in selection.subsets] == pytest.approx([0.84, 0.76, -1.4], abs=0.005)
    scores = [each.by_rga.score for each in selection.subsets]
    assert scores == sorted(scores)


@pytest.mark.parametrize("seed", range(12))
def test_branch_and_bound_equals_brute_force(seed, plant_of):
    random = np.random.default_rng(seed)
    gain = random.normal(size=(15, 2 + seed % 5))
    gain *= 10 ** random.uniform(-seed / 3, seed / 3, (15, 1)) * 10 ** random.uniform(
        -seed / 4, 0, gain.shape[1]
    )
    selection = analyze(plant_of((gain.T if seed % 2 else gain).tolist()), time_limit=200).selection
    found = [each.least_singular_value for each in selection.subsets]
    assert found == pytest.approx(least_values(gain)[:5], rel=1e-6, abs=0)
    assert (selection.proven, selection.bound) == (True, found[0])


def test_out_of_time_gives_the_best_so_far_and_a_true_bound(plant_of):
    gain, told = np.random.default_rng(3).normal(size=(16, 5)), []
    analysis = analyze(plant_of(gain.tolist()), time_limit=0)
    assert not analysis.selection.proven
    assert "time ran out" in " ".join(analysis.warnings)
    analyze(plant_of(gain.tolist()), time_limit=200, progress=lambda *state: told.append(state))
    best = least_values(gain)[0]
    for reached, bound in [(analysis.singular_values[-1], analysis.selection.bound), *told]:
        assert reached - 1e-12 <= best <= bound + 1e-12
    assert told[-1][1] < told[0][1]


def test_a_subset_without_an_admissible_pairing_is_passed_over(plant_of):
    hopeless = np.array([[0.5, 0.5, -0.004], [1, 2, -0.01], [-30, -250, 1]]) * [1, 1, 100] / [[1], [2], [250]]
    assert analyze(plant_of(hopeless.tolist())).pairing is None
    analysis = analyze(plant_of([*hopeless.tolist(), [0.001, 0, 0]]))
    assert analysis.selection.subsets[0].by_rga is None
    assert "y4" in analysis.pairing


def test_one_output_takes_its_strongest_input_and_units_are_questioned(plant_of):
    plant = plant_of([[1, -7, 0, 2]])
    assert analyze(plant).pairing == {"y1": "u2"}
    assert "units" not in " ".join(analyze(plant).warnings)
    bare = type(plant).parse(plant.model_dump() | {"outputs": {"y1": {}}}, "plant")
    assert "depends on the units of y1" in " ".join(analyze(bare).warnings)


def test_a_weaker_subset_that_interacts_less_is_mentioned(plant_of):
    analysis = analyze(plant_of([[1, 1, 0], [-1, 1, 0.9]]))
    assert set(analysis.pairing.values()) == {"u1", "u2"}
    assert "y2=u3 interacts less" in str(analysis.recommendation)


def test_a_level_that_is_left_out_is_named(plant_of):
    assert "y2 integrates and is left without" in " ".join(
        analyze(plant_of([["5/(s+1)"], ["0.1/s"]])).warnings
    )
