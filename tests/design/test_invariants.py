"""What must hold for every plant."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from loopwright.config import Plant, Transfer
from loopwright.design import analyze, analyze_frequency, verify

seeds = st.integers(0, 2**32 - 1)


def random_plant(random, outputs, inputs, plant_of):
    """With zero entries, second lags, and sometimes a level."""

    def element(i, j):
        gain = random.normal() * (i == j or random.random() < 0.85)
        lags = random.uniform(1, 30, random.integers(1, 3)).tolist()
        return Transfer.from_lags(gain, lags, delay=random.uniform(0.2, 5))

    rows = [[element(i, j) for j in range(inputs)] for i in range(outputs)]
    if random.random() < 0.3:
        rows[0] = [each / Transfer((50, 0)) for each in rows[0]]
    return plant_of(rows)


def disguised(plant, random, with_scales):
    """The same process in minutes, with its signals shuffled, in other units, and some reversed."""
    size = {
        name: 10 ** random.uniform(-6, 6) * random.choice([-1, 1]) for name in (*plant.outputs, *plant.inputs)
    }

    def signals(names):
        return {
            name: {"scale": abs(size[name])} if with_scales else {}
            for name in random.permutation(list(names)).tolist()
        }

    model = {
        y: {u: element.rescaled(1 / 60) * Transfer((size[y] / size[u],)) for u, element in row.items()}
        for y, row in plant.model.items()
    }
    return Plant(
        format=1, time_unit="min", outputs=signals(plant.outputs), inputs=signals(plant.inputs), model=model
    )


@settings(max_examples=15)
@given(seed=seeds, size=st.integers(1, 6))
def test_rows_and_columns_of_every_rga_sum_to_1(seed, size, plant_of):
    analysis = analyze(random_plant(np.random.default_rng(seed), size, size, plant_of))
    pairing = dict(zip(analysis.outputs, analysis.inputs, strict=True))
    dynamic = analyze_frequency(analysis.plant, pairing, [0.01, 0.3, 5]).rga
    for array in (analysis.rga, analysis.rnga, analysis.erga, analysis.erga_critical, *dynamic):
        assert [*array.sum(axis=0), *array.sum(axis=1)] == pytest.approx([1] * 2 * size)


@settings(max_examples=20)
@given(
    seed=seeds,
    size=st.integers(2, 5),
    rule=st.sampled_from(["rnga", "rga", "erga", "zeta"]),
    scaled=st.booleans(),
)
def test_order_and_units_change_no_recommendation(seed, size, rule, scaled, plant_of):
    random = np.random.default_rng(seed)
    plant = random_plant(random, size, size, plant_of)
    # The zeta ratio has no units only if no gain is zero; even so, units shift every pairing's score alike.
    plain, other = analyze(plant, rule), analyze(disguised(plant, random, scaled), rule)
    assert other.pairing == plain.pairing
    assert other.recommendation.structure == plain.recommendation.structure
    if plain.pairing:
        assert set(other.coupling.cross_terms) == set(plain.coupling.cross_terms)
        assert other.coupling.steady_mu == pytest.approx(plain.coupling.steady_mu, 1e-2)
    if scaled:
        assert other.singular_values == pytest.approx(plain.singular_values)


@settings(max_examples=12)
@given(seed=seeds, shape=st.sampled_from([(2, 5), (6, 3), (3, 4)]))
def test_order_and_scaled_units_change_no_subset(seed, shape, plant_of):
    random = np.random.default_rng(seed)
    plant = random_plant(random, *shape, plant_of)
    assert analyze(disguised(plant, random, with_scales=True)).pairing == analyze(plant).pairing


@pytest.mark.parametrize("gain", [[[1, 1], [-1, 1]], [[1, 1, 1], [1, -1, -1]]])
def test_order_does_not_break_a_tie(gain, plant_of):
    plant = plant_of(gain)
    backwards = plant.model_copy(update={"inputs": dict(reversed(plant.inputs.items()))})
    assert analyze(backwards).pairing == analyze(plant).pairing


@settings(max_examples=15)
@given(seed=seeds, size=st.integers(2, 4))
def test_loops_that_meet_the_mu_condition_are_stable(seed, size, plant_of, tuning_of):
    """The interaction is raised until the condition only just holds."""
    random = np.random.default_rng(seed)
    lags, delays = random.uniform(2, 10, (size, size)), random.uniform(0.3, 3, (size, size))
    couplings, own = random.normal(size=(size, size)), np.eye(size, dtype=bool)
    # On exp(−Ls)/(Ts + 1), kp = aT/L with ti = T is stable alone for a below π/2.
    speeds = random.uniform(0.2, 1.4, size) / delays[own]
    tuning = tuning_of(*({"kp": a * lag, "ti": lag} for a, lag in zip(speeds, lags[own], strict=True)))

    def plant(strength):
        table = np.stack([np.where(own, 1, strength * couplings), lags, delays], axis=-1).tolist()
        return plant_of(
            [[Transfer.from_lags(k, [lag], delay=delay) for k, lag, delay in row] for row in table]
        )

    omega = np.append(1e-5, np.geomspace(0.01, 10, 150))
    s = 1j * omega[:, None]
    alone = np.abs(1 / (1 + s * np.exp(s * delays[own]) / speeds)).max(axis=1)
    room = (analyze_frequency(plant(1), tuning.pairing, omega).mu_limit / alone).min()
    verdict = verify(plant(0.97 * room), tuning)
    assert (verdict.stable, verdict.integrity) == (True, True)
