import csv
import math
import subprocess
import sys

import control
import numpy as np
import pytest

from loopwright.config import InputError, Loop, Plant, Tuning, load_plant
from loopwright.simulator import Step, simulate


def tuning_of(*loops, unit="s", **more):
    return Tuning.parse({"format": 1, "time_unit": unit, "loops": list(loops), **more})


def single(element, u=None, y=None, **disturbances):
    return Plant.parse(
        {
            "format": 1,
            "time_unit": "s",
            "inputs": {"u": u or {}},
            "outputs": {"y": y or {}},
            "disturbances": {name: {} for name in disturbances},
            "model": {"y": {"u": element, **disturbances}},
        }
    )


def pi(kp, ki, **more):
    return tuning_of({"pv": "y", "mv": "u", "kp": kp, "ki": ki}, **more)


def diagonal(kp, ti, td=None):
    gains = zip(kp, ti, td or [0] * len(kp), strict=True)
    loops = [
        {"pv": f"y{n}", "mv": f"u{n}", "kp": p, "ti": i, "td": d, "tf": d / 100, "c": 1.0}
        for n, (p, i, d) in enumerate(gains, 1)
    ]
    return tuning_of(*loops, unit="min")


def each_setpoint_in_turn(name, tuning, minutes):
    steps = [Step(loop.pv, 1.0, 60 * minutes * n) for n, loop in enumerate(tuning.loops)]
    return simulate(load_plant(name), tuning, steps, 60 * minutes * len(steps))


PUBLISHED = [
    ("vinante-luyben", diagonal([-1.666, 3.2007], [7, 9.2]), 50, [4.142, 2.542]),
    (
        "ogunnaike-ray",
        diagonal([1.4802, -0.2892, 2.5838], [16.7038, 18.3007, 6.7397], [1.1441, 1.2535, 0.4616]),
        400,
        [40.67, 122.67, 213.88],
    ),
    (
        "alatiqi",
        diagonal(
            [2.0632, 2.6594, 1.0694, 1.8321],
            [79.7944, 8.2786, 8.1816, 30.6749],
            [4.8068, 0.4987, 0.4929, 1.8479],
        ),
        400,
        [127.4, 9.68, 135.9, 130.1],
    ),
]


@pytest.mark.parametrize(("name", "tuning", "minutes", "iae"), PUBLISHED, ids=[row[0] for row in PUBLISHED])
def test_published_iae(name, tuning, minutes, iae):
    result = each_setpoint_in_turn(name, tuning, minutes)
    assert list(result.iae.values()) == pytest.approx(iae, rel=0.02)
    assert not result.warnings


def test_published_iae_ise_and_itae():
    result = each_setpoint_in_turn("vinante-luyben", diagonal([-1.0502, 1.9354], [7.2372, 2.6318]), 50)
    assert list(result.iae.values()) == pytest.approx([6.700, 2.142], rel=0.02)
    assert list(result.ise.values()) == pytest.approx([3.041, 0.890], rel=0.02)
    assert list(result.itae.values()) == pytest.approx([113.7, 73.8], rel=0.02)


def test_a_set_point_step_between_two_instants_of_the_grid_costs_nothing():
    arguments = single("exp(-s) / (5s + 1)"), pi(2, 0.4)
    early, ragged = (simulate(*arguments, [Step("y", 1, at)], 60).ise["y"] for at in (0.0, 0.1251))
    assert ragged == pytest.approx(early, rel=1e-6)


def test_the_step_it_picks_stands_for_continuous_control():
    time = np.linspace(0, 20, 4001)
    sensitivity = control.feedback(1, control.tf([1], [2, 3, 1]) * control.tf([4, 2], [1, 0]))
    exact = np.trapezoid(np.abs(control.step_response(sensitivity, time).outputs), time)
    arguments = single("1 / ((2s + 1)(s + 1))"), pi(4, 2), [Step("y", 1)], 20
    picked = simulate(*arguments)
    assert picked.iae["y"] == pytest.approx(exact, rel=0.006)
    coarse, finer = (simulate(*arguments, period=n * picked.period).iae["y"] - exact for n in (8, 4))
    assert coarse / finer == pytest.approx(2, rel=0.2)  # first order, which is what the halving relies on


@pytest.mark.parametrize("period", [None, 7.0])
def test_minutes_and_seconds_give_one_behaviour(period):
    results = []
    for unit, k in (("min", 1), ("s", 60)):
        plant = single(f"2 exp(-{0.7 * k}s) / ({5 * k}s + 1)").model_copy(update={"time_unit": unit})
        tuning = tuning_of({"pv": "y", "mv": "u", "kp": 1.0, "ti": 4.0 * k, "td": 0.2 * k}, unit=unit)
        results.append(simulate(plant, tuning, [Step("y", 1, 33), Step("u", 1, 900)], 1800, period=period))
    minutes, seconds = results
    assert seconds.iae["y"] == pytest.approx(60 * minutes.iae["y"], rel=1e-6)
    assert seconds.itae["y"] == pytest.approx(3600 * minutes.itae["y"], rel=1e-6)


@pytest.mark.parametrize(("at", "delay", "waited"), [(0.0, 0.0, 0.0), (0.0, 3.0, 3.0), (2.7, 0.0, 7.3)])
def test_integrals_cover_the_time_between_scans(at, delay, waited):
    # One scan sets u = 1, and the error decays as exp(-t) before the next, so scans alone see none of it.
    plant, until = single("1 / (s + 1)"), 19.9 if at else 9.9
    result = simulate(plant, pi(0.0, 0.1), [Step("y", 1, at)], until, period=10.0, delay=delay)
    assert result.iae["y"] == pytest.approx(waited + 1, rel=0.005)


def test_a_load_and_a_disturbance_leave_the_error_that_integral_action_needs():
    plant = single("2 exp(-s) / (5s + 1)", d="3 exp(-0.4s) / (8s + 1)")
    for step, shift in ((Step("u", 1, 0.123), 1.0), (Step("d", 2, 0.777), 3.0)):
        result = simulate(plant, pi(0.5, 0.08), [step], 250, period=0.5)
        assert result.iae["y"] == pytest.approx(shift / 0.08, rel=0.002)  # ki ∫e dt = Δu, with no overshoot
        assert result.trace.inputs["u"][-1] == pytest.approx(-shift, rel=1e-3)


def test_ideal_feedforward_hides_a_disturbance():
    plant = single("2 / (5s + 1)", d="3 / (5s + 1)")
    tuning = pi(0.5, 0.1, feedforward=[{"disturbance": "d", "mv": "u", "gain": -1.5}])
    result = simulate(plant, tuning, [Step("d", 1, 5)], 50, period=0.5)
    assert result.iae["y"] < 1e-9
    assert result.trace.disturbances["d"][[0, -1]].tolist() == [0, 1]


def test_a_cascade_moves_the_inner_set_point():
    outputs = {"flow": {"nominal": 10}, "heat": {"nominal": 70}}
    model = {"flow": {"u": "1 / (s + 1)"}, "heat": {"u": "4 / ((s + 1)(20s + 1))"}}
    plant = Plant.parse(
        {"format": 1, "time_unit": "s", "inputs": {"u": {}}, "outputs": outputs, "model": model}
    )
    outer = {"pv": "heat", "mv": "flow", "kp": 0.5, "ti": 20, "cascade": True}
    tuning = tuning_of(outer, {"pv": "flow", "mv": "u", "kp": 1, "ti": 1})
    trace = simulate(plant, tuning, [Step("heat", 2)], 150, period=0.25).trace
    assert (trace.outputs["heat"][-1], trace.setpoints["flow"][-1]) == pytest.approx((72, 10.5), abs=1e-3)
    with pytest.raises(InputError, match='"heat" moves that set point'):
        simulate(plant, tuning, [Step("flow", 2)], 150)


def test_a_sites_limits_and_rates_apply():
    loops = {"y": Loop(limits=(-1, 1.2), rate=0.1)}
    trace = simulate(single("1 / (5s + 1)"), pi(8, 2), [Step("y", 1)], 60, period=0.2, loops=loops).trace
    assert trace.inputs["u"].max() <= 1.2
    assert np.abs(np.diff(trace.inputs["u"])).max() == pytest.approx(0.02)


def test_noise_is_seeded_and_reaches_only_the_measurement():
    def moves(**options):
        plant = single("1e-9 / (5s + 1)", y={"noise": 0.3})
        return simulate(plant, pi(1, 0), [], 1000, period=1.0, **options).trace

    assert moves().inputs["u"].std() == pytest.approx(0.3, rel=0.1)
    assert np.abs(moves().outputs["y"]).max() < 1e-8
    assert np.array_equal(moves(seed=1).inputs["u"], moves(seed=1).inputs["u"])
    assert not np.array_equal(moves(seed=1).inputs["u"], moves(seed=2).inputs["u"])
    assert not moves(noise=False).inputs["u"].any()


@pytest.mark.parametrize(
    ("kp", "limits", "diverges"),
    [(2.15, None, False), (2.35, None, True), (-1.5, None, True), (4, [-5, 5], True)],
)
def test_divergence_is_found_even_when_the_end_comes_too_soon_to_show_it(kp, limits, diverges):
    plant = single("exp(-s) / (s + 1)", u={"range": limits})  # its ultimate gain is 2.262
    result = simulate(plant, pi(kp, 0), [Step("y", 1)], 3, period=0.03 if limits else None)
    assert bool(result.divergence) == math.isinf(result.iae["y"]) == diverges


def test_noise_alone_does_not_hide_divergence():
    assert simulate(single("1 / (s + 1)", y={"noise": 0.1}), pi(5, 1), [], 5, period=1.0).divergence


def test_a_step_given_as_a_new_value_draws_a_warning():
    plant = single("1 / (s + 1)", y={"nominal": 96, "range": [90, 100]})
    assert "a step is a change" in simulate(plant, pi(1, 1), [Step("y", 97)], 5, period=0.1).warnings[0]


def test_a_period_can_make_a_loop_diverge():
    arguments = single("1 / (s + 1)"), pi(5, 1), [Step("y", 1)], 2000
    assert simulate(*arguments, period=0.25).divergence is None
    assert "without bound" in simulate(*arguments, period=1.0).divergence


def test_an_unreachable_set_point_is_named_and_a_slow_or_offset_one_is_not():
    plant = single("2 / (5s + 1)", u={"range": [-1, 1]})
    result = simulate(plant, pi(1, 0.3), [Step("y", 3)], 10)
    assert result.unreachable == ("y",)
    assert 'it ends at 2, and "u" is at its limit' in result.warnings[0]
    for tuning, steps in ((pi(1, 0.3), [Step("y", 3), Step("y", -1.1, 5)]), (pi(0.2, 0), [Step("y", 1)])):
        assert not simulate(plant, tuning, steps, 10).warnings
    filling = simulate(single("0.01 / s", u={"range": [-1, 1]}), pi(50, 5), [Step("y", 5)], 10)
    assert not filling.divergence and not filling.unreachable


@pytest.mark.parametrize(
    ("steps", "until", "options", "complaint"),
    [
        ([Step("why", 1)], 10, {}, 'did you mean "y"'),
        ([Step("y", math.nan)], 10, {}, "finite size"),
        ([Step("y", 1, 10)], 10, {}, "before the end"),
        ([Step("y", 1)], math.inf, {}, "until must be"),
        ([Step("y", 1)], 1e9, {}, "limit of 1,000,000 steps"),
        ([Step("y", 1)], 1e4, {"period": 1e-3}, "limit of 1,000,000 steps"),
        ([Step("y", 9)], 10, {"loops": {"y": Loop(setpoint_limits=(0, 5))}}, "outside its limits"),
        ([Step("y", 1)], 10, {"loops": {"z": Loop()}}, "not a loop"),
    ],
)
def test_bad_requests_are_refused(steps, until, options, complaint):
    with pytest.raises(InputError, match=complaint):
        simulate(single("1 / (s + 1)"), pi(1, 1), steps, until, **options)


def test_names_stay_text_in_the_csv_and_the_plot(tmp_path):
    name = "=1+1</script><b>"
    raw = {"inputs": {"u": {}}, "outputs": {name: {}}, "model": {name: {"u": "1 / (s + 1)"}}, "name": "<i>"}
    plant = Plant.parse({"format": 1, "time_unit": "min", **raw})
    tuning = tuning_of({"pv": name, "mv": "u", "kp": 1, "ti": 60})
    trace = simulate(plant, tuning, [Step(name, 1)], 600).trace
    trace.save_csv(tmp_path / "run.csv")
    trace.save_plot(tmp_path / "run.html")
    header, *rows = csv.reader((tmp_path / "run.csv").read_text().splitlines())
    assert header == ["time (min)", f"'{name}", f"'{name} setpoint", "u"]
    assert list(map(float, rows[-1])) == pytest.approx([10, 1, 1, 1], abs=1e-3)
    page = (tmp_path / "run.html").read_text()
    assert name not in page and "<title>&lt;i&gt;" in page
    assert "<script src" not in page and "plotly.js v" in page


def test_importing_the_package_and_its_client_is_light():
    script = "import sys; from loopwright.simulator import ServiceClient; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not {"scipy", "asyncua", "plotly", "pymodbus", "numpy"} & set(loaded.split())
