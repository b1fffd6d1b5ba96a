"""Each method against its published figures, or against what it promises, worked out another way."""

import re

import numpy as np
import pytest

from loopwright.config import Refusal, load_plant
from loopwright.design import design, frequency_response, verify
from loopwright.design.tuning.method_interface import Task
from loopwright.design.tuning.methods import METHODS
from loopwright.design.tuning.options import DesignOptions
from loopwright.design.tuning.paired_plant import PairedPlant
from loopwright.design.tuning.rules.blt import BltFamily
from loopwright.design.tuning.rules.dri import interaction_factors
from loopwright.design.verification.step_responses import step_responses

S = 1j * np.geomspace(1e-4, 50, 4000)  # per minute


def diagonal(name):
    plant = load_plant(name)
    return PairedPlant(plant, dict(zip(plant.outputs, plant.inputs, strict=True)))


def settings(plant, method, **options):
    """Rows of kp, ti and td."""
    loops = design(
        load_plant(plant) if isinstance(plant, str) else plant, method=method, **options
    ).tuning.loops
    return np.transpose([(each.kp, each.kp / each.ki, (each.kd or 0) / each.kp) for each in loops])


def controller(tuning, s):
    """[point][mv][pv] of a PI tuning whose loops are in the plant's order."""
    matrix = np.zeros((len(s), len(tuning.loops), len(tuning.loops)), complex)
    for each in (*tuning.loops, *tuning.cross):
        lead, lag, delay = (getattr(each, name, 0) for name in ("lead", "lag", "delay"))
        shaping = (lead * s + 1) / (lag * s + 1) * np.exp(-delay * s)
        matrix[:, int(each.mv[1]) - 1, int(each.pv[1]) - 1] = (each.kp + each.ki / s) * shaping
    return matrix


def loop_gain(name, method, **options):
    plant = load_plant(name)
    tuning = design(plant, method=method, **options).tuning
    return frequency_response(plant, S.imag / plant.unit_seconds) @ controller(tuning, S)


def test_ultimate_points_and_factors_match_the_reference(published):
    for name, right in ((name, each["blt"]) for name, each in published.items() if "blt" in each):
        paired = diagonal(name)
        gains, periods = paired.ultimate_points
        assert gains == pytest.approx(right["ku"], 2e-4)
        assert 2 * np.pi / periods * paired.plant.unit_seconds == pytest.approx(right["wu"], 2e-4)
        assert BltFamily(Task(paired, DesignOptions())).least_detuning(np.inf) == pytest.approx(
            right["f"], 5e-4
        )


@pytest.mark.parametrize(
    ("name", "factor", "kp", "ti", "td"),
    [
        (
            "ogunnaike-ray",
            2.19,
            [1.4802, -0.2892, 2.5838],
            [16.7038, 18.3007, 6.7397],
            [1.1441, 1.2535, 0.4616],
        ),
        (
            "alatiqi",
            2.49,
            [2.0632, 2.6594, 1.0694, 1.8321],
            [79.7944, 8.2786, 8.1816, 30.6749],
            [4.8068, 0.4987, 0.4929, 1.8479],
        ),
    ],
)
def test_the_printed_blt_pid_settings_are_of_the_family_but_well_below_its_limit(name, factor, kp, ti, td):
    assert settings(name, "blt", form="pid", detune=factor) == pytest.approx(np.array([kp, ti, td]), 1e-3)
    assert (
        BltFamily(Task(diagonal(name), DesignOptions(form="pid"))).log_modulus(factor, 1.0)
        < 2 * len(kp) - 2.5
    )


def test_blt_weights_share_out_the_detuning():
    (kp, ti, _) = settings("wood-berry", "blt", weights={"y2": 2})
    factors = np.array([2.0994, -0.4221]) / 2.2 / kp
    assert factors[1] == pytest.approx(2 * factors[0], 1e-3)
    assert ti == pytest.approx(factors * 2 * np.pi / np.array([1.608, 0.56441]) / 1.2, 1e-3)
    determinant = np.linalg.det(np.eye(2) + loop_gain("wood-berry", "blt", weights={"y2": 2}))
    assert 20 * np.log10(np.abs(1 - 1 / determinant).max()) == pytest.approx(4, abs=0.01)


def test_etf_cancels_two_lags(plant_of):
    found = settings(plant_of([["2 exp(-s)/((5s+1)(3s+1))"]]), "etf", form="pid")
    assert found[:, 0] == pytest.approx([8 * np.pi / 12, 8, 15 / 8], 1e-4)


def test_etf_treats_only_lag_dominant_loops_by_direct_synthesis():
    kp, ti, _ = settings("wood-berry", "etf", lag_dominant=True)  # T/L is 16.7 and 4.8
    assert (kp[0], ti[0]) == pytest.approx((17.2 / (12.8 * 16.7), 17.2), 1e-4)
    assert (kp[1], ti[1]) == pytest.approx((-0.1296, 14.4), 1e-3)


def test_etf_erga_slows_by_the_relative_frequency():
    gain, bandwidth = np.array([[12.8, -18.9], [6.6, -19.4]]), 1 / np.array([[16.7, 21], [10.9, 14.4]])
    relative, effective = ((each * np.linalg.inv(each).T)[0, 0] for each in (gain, gain * bandwidth))
    slowing = effective / relative
    assert slowing > 1.04
    kp, ti, _ = settings("wood-berry", "etf-erga")
    assert (kp[0], ti[0]) == pytest.approx((np.pi * 16.7 / (6 * 12.8), 16.7 * slowing), 1e-4)


def test_dri_matches_the_published_settings():
    factors, _ = interaction_factors(Task(diagonal("vinante-luyben"), DesignOptions()))
    assert factors == pytest.approx([0.7261 + 0.2451j, 1.2028 - 0.0674j], abs=1e-4)
    assert settings("vinante-luyben", "dri")[:2] == pytest.approx(
        np.array([[-1.591, 2.282], [7, 3.114]]), 5e-4
    )


GAINS = np.array([[2.0, 0.9, -0.5], [-1.1, -1.5, 0.4], [0.8, 0.3, 1.2]])
LAGS = np.array([[6.0, 9.0, 4.0], [12.0, 8.0, 5.0], [3.0, 7.0, 20.0]])
DELAYS = np.array([[1.0, 2.5, 3.0], [2.0, 1.5, 0.5], [4.0, 1.0, 2.0]])


@pytest.fixture
def three_loops(plant_of):
    rows = np.stack([GAINS, LAGS, DELAYS], axis=-1).tolist()
    plant = plant_of([[{"gain": k, "lags": [lag], "delay": delay} for k, lag, delay in row] for row in rows])
    return plant, {"y1": "u1", "y2": "u2", "y3": "u3"}


def test_dri_is_what_a_loop_sees_when_real_controllers_close_the_others(three_loops):
    plant, pairing = three_loops
    gain, lag, delay = map(np.diag, (GAINS, LAGS, DELAYS))
    kp, ti, _ = settings(plant, "dri", pairing=pairing)
    for n, s in enumerate(0.5j / delay):
        response, closed = GAINS * np.exp(-DELAYS * s) / (LAGS * s + 1), np.exp(-delay * s) / (delay * s + 1)
        controllers = closed / (1 - closed) / np.diag(response) * (np.arange(3) != n)
        factor = np.linalg.solve(np.eye(3) + response * controllers, response)[n, n] / response[n, n]
        span = 2 * (delay[n] + max(0, -np.angle(factor) / s.imag))
        right = lag[n] / (gain[n] * max(1, abs(factor)) * span), min(lag[n], 4 * span)
        assert (kp[n], ti[n]) == pytest.approx(right, 2e-4)


def test_each_term_of_a_full_etf_is_tuned_on_the_transposed_element(three_loops):
    plant, pairing = three_loops
    relative, normalised = (each * np.linalg.inv(each).T for each in (GAINS, GAINS / (LAGS + DELAYS)))
    slowing = np.maximum(normalised / relative, 1)
    seen = np.where(np.abs(relative) < 1, GAINS / relative, GAINS * np.sign(relative))
    ki = np.pi / (2 * 6 * DELAYS * slowing * seen)
    tuning = design(plant, method="etf", structure="full", pairing=pairing, gain_margin=6).tuning
    (found,) = controller(tuning, np.array([1j]))
    assert found == pytest.approx((ki * LAGS * slowing + ki / 1j).T, 2e-4)


@pytest.mark.parametrize(
    ("element", "options", "right"),
    [
        ("2 exp(-s)/(5s+1)", {}, (1.25, 5, 0)),
        ("2 exp(-s)/(50s+1)", {}, (12.5, 8, 0)),
        ("2 exp(-s)/(50s+1)", {"detune": 4}, (5, 20, 0)),
        ("2 exp(-s)/(50s+1)", {"period": 1.0}, (5, 20, 0)),
        ("exp(-s)/s", {}, (0.5, 8, 0)),
        ("exp(-s)/(s (4s+1))", {"form": "pid"}, (0.75, 12, 8 / 3)),  # in series 0.5, 8 and 4
        ("exp(-s)/((20s+1)(2s+1))", {"form": "pid"}, (12.5, 10, 1.6)),  # in series 10, 8 and 2
        ("1/((s+1)(0.2s+1))", {}, (5.5, 0.8, 0)),  # Skogestad's case E1
    ],
)
def test_simc(element, options, right, plant_of):
    assert settings(plant_of([[element]]), "simc", **options)[:, 0] == pytest.approx(right, 1e-4)


@pytest.mark.parametrize(("name", "factor"), [("wood-berry", 0.58522), ("isp-reactor", 0.70866**0.5)])
def test_detuned_zn(name, factor, published):
    kp, ti, _ = settings(name, "detuned-zn", detune=2)
    right = published[name]["blt"]
    assert kp == pytest.approx(np.array(right["ku"]) / 2.2 * factor / 2, 5e-4)
    assert ti == pytest.approx(2 * 2 * np.pi / np.array(right["wu"]) / 1.2, 5e-4)


def test_chien():
    lag, delay, gain, tau, relative = 4.572, 0.2, 22.89, 0.8, 0.70866
    top = delay * lag + 1.414 * tau * lag - tau**2
    loop = design(load_plant("isp-reactor"), method="chien", detune=2).tuning.loops[0]
    assert loop.kp == pytest.approx(relative * top / (gain * (tau**2 + 1.414 * tau * delay + delay**2)), 1e-4)
    assert loop.kp / loop.ki == pytest.approx(top / (lag + delay) / relative, 1e-4)
    assert loop.b == 0


def test_imc():
    kp, ti, _ = settings("wood-berry", "imc", detune=2.5)  # τ = 5 and 15
    assert kp == pytest.approx([(16.7 + 1 / 12) / (12.8 * 6), (14.4 + 9 / 36) / (-19.4 * 18)], 1e-4)
    assert kp / ti == pytest.approx(np.diag(np.linalg.inv([[12.8, -18.9], [6.6, -19.4]])) / [6, 18], 1e-4)


def test_sequential_gives_each_loop_its_peak_with_the_others_closed():
    gain = loop_gain("wood-berry", "sequential", detune=1)
    together = np.abs(np.diagonal(np.linalg.inv(np.eye(2) + gain), axis1=1, axis2=2))
    alone = np.abs(1 / (1 + np.diagonal(gain, axis1=1, axis2=2)))
    assert np.maximum(together, alone).max(axis=0) == pytest.approx([1.4, 1.4], 0.02)


def bands(gain):
    """Centres and radii; for two loops, μ(E) and ρ(|E|) are both √|g₁₂g₂₁/(g₁₁g₂₂)|."""
    centres = np.diagonal(gain, axis1=1, axis2=2)
    return centres, np.abs(centres) * np.sqrt(np.abs(gain[:, 0, 1] * gain[:, 1, 0] / centres.prod(axis=1)))[
        :, None
    ]


@pytest.mark.parametrize(
    ("method", "options", "point", "clearance"),
    [
        ("independent", {}, -1, 0),
        ("gershgorin", {}, -1, 0.3),
        ("gershgorin", {"gain_margin": 4}, -1 / 4, 0),
        ("gershgorin", {"phase_margin": 40}, -np.exp(1j * np.radians(40)), 0),
    ],
)
def test_loops_are_detuned_just_until_their_bands_clear(method, options, point, clearance):
    name = "isp-reactor" if method == "independent" else "wood-berry"  # where SIMC's own bands do not clear
    centres, radii = bands(loop_gain(name, method, detune=1, **options))
    assert clearance < (np.abs(centres - point) - radii).min() < clearance + 0.08


@pytest.mark.parametrize("method", ["independent", "gershgorin"])
def test_strong_interaction_rules_out_independent_loops(method):
    with pytest.raises(Refusal, match=r"1\.12"):
        design(load_plant("ogunnaike-ray"), method=method)


@pytest.mark.parametrize("name", ["wood-berry", "three-rooms", "ogunnaike-ray"])
def test_dominant_poles_are_poles_of_the_closed_loop(name):
    plant = load_plant(name)
    made = design(plant, method="dominant-pole")
    frequencies = re.search(r"placed at (.*) rad", made.notes[0])[1].split(",")
    poles = np.array(frequencies, float) * np.exp(0.75j * np.pi)

    def determinant(s):
        gain = diagonal(name).matrix(s / plant.unit_seconds) @ controller(made.tuning, s)
        return np.abs(np.linalg.det(np.eye(len(poles)) + gain))

    assert (determinant(poles) < 0.02 * determinant(1.1 * poles)).all()


def test_no_pole_is_ten_times_slower_than_those_placed():
    """At the rule's own frequency, Wood-Berry has a solution that leaves a far slower pole."""
    plant = load_plant("wood-berry")
    made = design(plant, method="dominant-pole")
    slowest = min(map(float, re.search(r"placed at (.*) rad", made.notes[0])[1].split(",")))
    found = step_responses(plant, made.tuning, ["y1", "y2"])
    assert found.settled and found.times[-1] / 60 < 10 / (0.707 * slowest / 10)  # ten such time constants


def test_too_slow_a_pole_is_refused():
    with pytest.raises(Refusal, match="wrong-sign gains"):
        design(load_plant("wood-berry"), method="dominant-pole", detune=100)


def test_svd_is_diagonal_in_the_scaled_singular_directions():
    plant, scales = load_plant("ogunnaike-ray"), np.array([1, 2, 50])
    left, _, right = np.linalg.svd(frequency_response(plant, [1e-12])[0].real / scales[:, None])
    (turned,) = right @ (controller(design(plant, method="svd").tuning, np.array([0.1j])) * scales) @ left
    assert np.abs(turned - np.diag(np.diag(turned))).max() < 1e-4 * np.abs(turned).max()


def test_decouplers_make_the_loop_gain_diagonal():
    dynamic, static = (np.abs(loop_gain("wood-berry", "decoupler", decoupling=k)) for k in (None, "static"))
    assert (dynamic[:, [0, 1], [1, 0]] < 1e-3 * dynamic[:, [0, 1], [0, 1]]).all()
    assert static[0, 0, 1] < 1e-2 * static[0, 1, 1] and static[2000, 0, 1] > 0.1 * static[2000, 1, 1]
    three = np.abs(loop_gain("ogunnaike-ray", "decoupler")[0] / [[1], [2], [50]] * [1, 2, 50])
    assert (three - np.diag(np.diag(three))).max() < 1e-2 * np.diag(three).min()


@pytest.mark.parametrize(
    ("own", "crossing", "omitted"),
    [
        ("exp(-s)/(5s+1)", "0.3 exp(-2s)/(4s+1)", "the decoupling is exact"),
        ("exp(-3s)/(5s+1)", "0.3 exp(-s)/(4s+1)", "y2 → u1: a negative dead time"),
        ("(1-s) exp(-s)/(5s+1)^2", "0.3 exp(-9s)/(4s+1)", "inverse response"),
        ("exp(-s)/(5s+1)", "0.3 exp(-2s)/(4s+1)^3", "beyond one lead and one lag"),
        ("exp(-s)/(5s+1)", "0.3 exp(-2s)", "10 times its lag"),
        ("exp(-s)/(5s+1)", "0.3 s exp(-2s)/(4s+1)", "the whole term"),
    ],
)
def test_a_decoupler_says_what_it_omits(own, crossing, omitted, plant_of):
    made = design(plant_of([[own, crossing], [0, "exp(-s)/(3s+1)"]]), method="decoupler")
    assert omitted in "\n".join(made.notes)


@pytest.mark.parametrize("method", [name for name, each in METHODS.items() if each.detuning_option])
def test_each_rule_is_detuned_no_further_than_the_limit_needs(method):
    plant = load_plant("vinante-luyben")
    made = design(plant, method=method, max_ms=1.4 if method != "dominant-pole" else 1.7, period=3.0)
    assert made.verdict == verify(plant, made.tuning, period=3.0)
    assert made.verdict.ms == pytest.approx(0.995 * (1.4 if method != "dominant-pole" else 1.7), 0.00503)
    assert design(plant, method=method, period=3.0, **made.turned_to).tuning == made.tuning


def test_an_unstable_rule_is_detuned_and_says_so():
    made = design(load_plant("circulant"), method="etf", structure="full")
    assert made.verdict.ms < 2.2 and made.turned_to["gain_margin"] > 3
    assert "no stable tuning" in made.notes[-1]


def test_a_peak_that_comes_from_the_scales_is_explained(plant_of, monkeypatch):
    monkeypatch.setattr("loopwright.design.tuning.design.MAX_LOOPS_OPTIMISED", 0)  # leaves it to the rules
    plant = load_plant("furnace")
    made = design(plant)
    scale, ms = map(float, re.search(r"y1 = (\d+), y2 = 1 it is ([\d.]+)\.", made.warnings[-1]).groups())
    rows = [[plant.model[y][u] for u in plant.inputs] for y in plant.outputs]
    assert verify(plant_of(rows, "min", {"y1": scale}), made.tuning).ms == pytest.approx(ms, 0.01)
    assert ms < 2.5 and made.verdict.ms > 40
