import math

import numpy as np
import pytest

from loopwright.config import InputError, Refusal, Transfer, load_plant
from loopwright.design import design, frequency_response, verify, wrong_signs

WOOD_BERRY = ({"kp": 0.375, "ti": 8.29}, {"kp": -0.0754, "ti": 23.6})


def full(tuning_of, kp, ki, time_unit="s"):
    def entry(i, j):
        return {"pv": f"y{j + 1}", "mv": f"u{i + 1}", "kp": kp[i][j], "ki": ki[i][j]}

    return tuning_of(entry(0, 0), entry(1, 1), cross=[entry(0, 1), entry(1, 0)], time_unit=time_unit)


def test_frequency_response_has_the_exact_delay():
    s = 1j * np.array([0.01, 3.0, 400.0])
    response = frequency_response(load_plant("wood-berry"), s.imag / 60)
    assert response[:, 1, 0] == pytest.approx(6.6 * np.exp(-7 * s) / (10.9 * s + 1))


@pytest.mark.parametrize(
    ("element", "limit"),
    [
        ("exp(-s)/(s+1)", 2.2618),
        ("2 exp(-s)/(5s+1)", 4.2512),
        ("exp(-2s)/s", math.pi / 4),
        ("1/(s+1)^3", 8),
        ("1/(s+1)^30", 1 / math.cos(math.pi / 30) ** 30),
        ("1/(s (s^2 + 0.004s + 1))", 0.004),
        ("(1-s)/(s+1)^2", 2),
        ("exp(-3s)", 1),
        ("(2s+1) exp(-s)/(s+1)", 0.5),
        ("exp(-1000s)/(0.01s+1)", 1),
    ],
)
def test_the_ultimate_gain_divides_stable_from_unstable(element, limit, plant_of, tuning_of):
    plant = plant_of([[element]])
    assert verify(plant, tuning_of({"kp": limit * 0.998})).stable
    assert not verify(plant, tuning_of({"kp": limit * 1.002})).stable


@pytest.mark.parametrize("size", [2, 4])
def test_like_loops_that_cross_the_limit_together_are_seen(size, plant_of, tuning_of):
    plant = plant_of([["1/(s+1)^3" if i == j else 0 for j in range(size)] for i in range(size)])
    assert verify(plant, tuning_of(*[{"kp": 7.999}] * size)).stable
    assert f"{2 * size} unstable poles" in verify(plant, tuning_of(*[{"kp": 8.001}] * size)).reason


def test_a_narrow_resonance_far_above_crossover_is_seen(plant_of, tuning_of):
    den = np.polymul([10, 1], [1 / 50**2, 2e-5 / 50, 1])
    for kp in (0.005, 0.02):
        stable = np.roots(np.polyadd(den, [kp])).real.max() < 0
        assert verify(plant_of([[Transfer((1,), tuple(den))]]), tuning_of({"kp": kp})).stable == stable
        assert stable == (kp == 0.005)


def test_a_fast_loop_beside_a_very_long_delay(plant_of, tuning_of):
    plant = plant_of([["exp(-0.01s)/(0.1s+1)", "0.1 exp(-9000s)/(9000s+1)"], [0, "exp(-20000s)/(9000s+1)"]])
    assert verify(plant, tuning_of({"kp": 4, "ti": 0.1}, {"kp": 0.2, "ti": 9000})).stable
    assert verify(plant, tuning_of({"kp": 4, "ti": 0.1}, {"kp": 1, "ti": 9000})).suspects == ("y2",)


@pytest.mark.parametrize(
    ("element", "gains", "stable"),
    [
        ("1/(s-1)", {"kp": 0.9}, False),
        ("1/(s-1)", {"kp": 1.1}, True),
        ("exp(-1.1s)/(s-1)", {"kp": 1.05}, False),
        ("1/(s-1)^2", {"kp": 1, "kd": 3, "tf": 0.01}, True),
        ("1/(s-1)^2", {"kp": 1, "kd": 1.9, "tf": 0.01}, False),
        ("1/(s^2+1)", {"kp": 1}, False),
        ("1/(s^2+1)", {"kp": 1, "td": 1}, True),
        ("1/s^2", {"kp": 1}, False),
        ("1/s^2", {"kp": 1, "td": 1, "ti": 5}, True),
        ("1/s", {"kp": 0}, False),
        ("1/s", {"kp": 0, "ki": 1}, False),
        ("1/s", {"kp": 1, "ki": 1}, True),
        ("s/(s+1)^2", {"kp": 1}, True),
        ("s/(s+1)^2", {"kp": 1, "ki": 0.1}, False),
        ("1/(s+1)", {"kp": 0}, True),
        ("1/(s+1)", {"kp": 1, "ki": -1e-9}, False),
        ("1/(s+1)", {"kp": 0, "ki": 1e-8}, True),
        ("exp(-s)/(s+1)", {"kp": 0.3, "kd": 0.9, "tf": 0}, True),
        ("exp(-s)/(s+1)", {"kp": 0.3, "kd": 1.1, "tf": 0}, False),
        ("exp(-s)/(s+1)", {"kp": 1e9}, False),
    ],
)
@pytest.mark.parametrize("period", [None, 0.002])
def test_loops_whose_poles_are_known_by_hand(element, gains, stable, period, plant_of, tuning_of):
    assert verify(plant_of([[element]]), tuning_of(gains), period=period).stable == stable


def test_peaks_of_loops_that_do_not_roll_off(plant_of, tuning_of):
    assert verify(plant_of([["(2s+1) exp(-s)/(s+1)"]]), tuning_of({"kp": 0.4})).ms == pytest.approx(5, 1e-3)
    assert verify(plant_of([["exp(-s)/(s+1)"]]), tuning_of({"kp": 0.3, "kd": 0.5, "tf": 0})).ks == math.inf
    assert verify(plant_of([["1/(s+1)^3"]]), tuning_of({"kp": 1, "td": 0.1})).ks == pytest.approx(11, 1e-3)


def test_low_peaks_do_not_hide_instability(tuning_of):
    ki = [[-0.11843, -0.121529], [-0.082048, -0.039538]]
    verdict = verify(load_plant("wood-berry"), full(tuning_of, [[0.05, -0.05], [0.05, 0.05]], ki, "min"))
    assert (verdict.stable, verdict.integrity, verdict.ms) == (False, False, None)
    omega = np.geomspace(1e-3, 30, 2000)
    controller = [[0.05, -0.05], [0.05, 0.05]] + ki / (1j * omega[:, None, None])
    sensitivity = np.linalg.inv(
        np.eye(2) + frequency_response(load_plant("wood-berry"), omega / 60) @ controller
    )
    peaks = [np.linalg.svdvals(each).max() for each in (sensitivity, np.eye(2) - sensitivity)]
    assert peaks == pytest.approx([1.32, 1.06], abs=0.005)


def test_integrators_are_counted_by_rank(plant_of, tuning_of):
    lags = plant_of([["1/(s+1)", "0.3/(s+1)"], ["0.2/(s+1)", "1/(s+1)"]])
    assert verify(lags, full(tuning_of, [[1, 0], [0, 1]], [[0.1, 0.3], [0.2, 0.6]])).stable
    level = plant_of([["1/s", "2 exp(-s)/s"], ["0.1/(5s+1)", "1/(2s+1)"]])
    assert verify(level, tuning_of({"kp": 0.3, "ti": 20}, {"kp": 0.3, "ti": 5})).integrity
    singular = plant_of([["0.1/(s+1)", "0.3/(2s+1)"], ["0.7/(3s+1)", "2.1/(s+1)"]])
    assert "origin" in verify(singular, tuning_of({"kp": 1, "ki": 0.1}, {"kp": 1, "ki": 0.1})).reason


def test_a_shared_unstable_pole_counts_once_and_denies_integrity(plant_of, tuning_of):
    plant = plant_of([["1/(s-1)", "0.2/(s-1)"], [0, "1/(s+1)"]])
    verdict = verify(plant, tuning_of({"kp": 3, "ti": 5}, {"kp": 1, "ti": 2}))
    assert (verdict.stable, verdict.integrity) == (True, False)


def test_signals_without_a_loop(plant_of, tuning_of):
    tuning = tuning_of({"kp": 1, "ti": 2})
    alone = verify(plant_of([["exp(-s)/(2s+1)"]]), tuning)
    beside_a_level = verify(plant_of([["exp(-s)/(2s+1)", 5], ["1/s", "1/s"]]), tuning)
    assert beside_a_level.ms == pytest.approx(alone.ms)
    assert '"y2" does not settle' in beside_a_level.notes[0]
    assert not verify(plant_of([["exp(-s)/(2s+1)"], ["1/(s-1)"]]), tuning).stable


@pytest.mark.parametrize("period", [None, 20.0])
def test_units_change_nothing(period, plant_of, tuning_of):
    minutes = load_plant("wood-berry")
    size = {"y1": 1e9, "y2": 1e-7, "u1": 1e-6, "u2": 1e8}
    rows = [
        [minutes.transfer(y, u) * Transfer((size[y] / size[u],)) for u in minutes.inputs]
        for y in minutes.outputs
    ]
    loops = [
        {"kp": loop["kp"] * size[f"u{n}"] / size[f"y{n}"], "ti": loop["ti"] / 60}
        for n, loop in enumerate(WOOD_BERRY, 1)
    ]
    plain = verify(minutes, tuning_of(*WOOD_BERRY, time_unit="min"), period=period)
    other = verify(plant_of(rows, "s", size), tuning_of(*loops, time_unit="h"), period=period)
    assert other.integrity
    assert (other.ms, other.mt, other.ks) == pytest.approx((plain.ms, plain.mt, plain.ks), rel=1e-4)


def test_a_pv_filter_is_part_of_the_loop():
    plant = load_plant("vinante-luyben")
    tuning = design(plant, method="blt").tuning
    assert verify(plant, tuning, filters={"y1": 60, "y2": 60}).ms == pytest.approx(7, abs=0.7)
    with pytest.raises(InputError, match="no loop"):
        verify(plant, tuning, filters={"y3": 1})


def test_a_very_fast_scan_is_continuous_time(tuning_of):
    plant, tuning = load_plant("wood-berry"), tuning_of(*WOOD_BERRY, time_unit="min")
    assert verify(plant, tuning, period=1e-3).ms == pytest.approx(verify(plant, tuning).ms, rel=1e-4)


def test_pairing_on_a_negative_relative_gain_lacks_integrity(plant_of, tuning_of):
    plant = plant_of([["1/(s+1)", "2/(s+1)"], ["1/(s+1)", "1/(s+1)"]])
    verdict = verify(plant, tuning_of({"kp": 2, "ki": 2}, {"kp": 0, "ki": -0.02}))
    assert (verdict.stable, verdict.integrity, verdict.fails_in_manual) == (True, False, ("y1",))


def test_suspects_are_the_loops_that_destabilise_each_other(plant_of, tuning_of):
    plant = plant_of([[{"gain": k, "lags": [1]} for k in row] for row in ([1, 2, 0], [1, 1, 0], [0, 0, 1])])
    assert verify(plant, tuning_of(*[{"kp": 0.1, "ki": 0.1}] * 3)).suspects == ("y1", "y2")


def test_an_outer_loop_opens_with_its_inner_loop(plant_of, tuning_of):
    plant = plant_of([["-2 exp(-0.2s)/(s+1)"], ["-2 exp(-s)/((s+1)(10s+1))"]])
    inner, outer = {"kp": -1, "ti": 1}, {"mv": "y1", "cascade": True, "kp": 2, "ti": 10}
    assert verify(plant, tuning_of(inner, outer), period=0.05).integrity
    assert verify(plant, tuning_of(inner, outer | {"kp": 50})).suspects == ("y2",)
    assert verify(plant, tuning_of(inner | {"kp": -50}, outer)).suspects == ("y1",)
    assert wrong_signs(plant, tuning_of(inner, outer)) == {}
    assert list(wrong_signs(plant, tuning_of(inner, outer | {"kp": -2}))) == ["y2"]


def test_integrity_is_sampled_above_twelve_loops(plant_of, tuning_of):
    gains = np.eye(13) + 0.01
    rows = [[{"gain": k, "lags": [5], "delay": 1} for k in row] for row in gains.tolist()]
    verdict = verify(plant_of(rows), tuning_of(*[{"kp": 1, "ti": 5}] * 13))
    assert verdict.integrity and verdict.integrity_sampled
    assert "tested on a sample" in verdict.notes[0]


def test_a_model_with_only_gains_is_refused(plant_of, tuning_of):
    with pytest.raises(Refusal, match="only gains, so stability cannot be tested"):
        verify(plant_of([[2.0]]), tuning_of({"kp": 0.1}))


@pytest.mark.parametrize(
    ("element", "sign"),
    [("-2/(s+1)", -1), ("(1-5s)/(s+1)^2", 1), ("-0.1/s", -1), ("1/(s-1)", 1), ("1/(1-s)", -1)],
)
def test_the_right_sign_is_that_of_the_final_response(element, sign, plant_of, tuning_of):
    plant = plant_of([[element]])
    assert wrong_signs(plant, tuning_of({"kp": 2 * sign, "ti": 9})) == {}
    assert "kp and ki are" in wrong_signs(plant, tuning_of({"kp": -2 * sign, "ti": 9}))["y1"]
    assert "ki is" in wrong_signs(plant, tuning_of({"kp": 2 * sign, "ki": -sign}))["y1"]


def test_a_decoupling_controller_may_oppose_its_own_element(plant_of, tuning_of):
    plant = plant_of([["1/(s+1)", "2/(s+1)"], ["1/(s+1)", "1/(s+1)"]])
    inverse = [[-1, 2], [1, -1]]
    assert wrong_signs(plant, full(tuning_of, inverse, inverse)) == {}
    assert list(wrong_signs(plant, tuning_of({"kp": 1}, {"kp": -1}))) == ["y2"]
