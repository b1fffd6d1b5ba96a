"""What a report shows, against the API, the simulator and published figures."""

import html
from dataclasses import replace

import numpy as np
import pytest

from loopwright.config import InputError, Plant, Tuning, load_plant
from loopwright.design import Comparison, TradeOff, analyze, design, margins, save_report, verify
from loopwright.simulator import Step, simulate

BLT = ({"kp": 0.375, "ti": 8.29}, {"kp": -0.0754, "ti": 23.6})


@pytest.fixture(scope="module")
def tuning(tuning_of):
    return tuning_of(*BLT, time_unit="min")


@pytest.fixture(scope="module")
def page(page_of, fed_column, tuning):
    return page_of(fed_column, tuning)


def test_tables_hold_the_verdict_and_the_published_rga(page, fed_column, tuning):
    assert float(page.row("margins", "Ms")[0]) == pytest.approx(verify(fed_column, tuning).ms, rel=5e-3)
    found = margins(fed_column, tuning).loops["y2"]
    gain, _, phase, delay, crossover = map(float, page.row("margins", "y2"))
    for shown, exact in ((gain, found.gain), (phase, found.phase), (delay, found.delay / 60)):
        assert 0.99 * exact <= shown <= exact
    assert crossover == pytest.approx(found.crossover * 60, rel=5e-3)
    assert page.row("settings", "y1") == ["u1", "0.375", "0.045235223", "8.29", "1"]
    assert page.row("interaction", "y1") == ["2.01", "-1.01"]
    assert page.row("model", "y2")[0] == "6.610.9s + 1 e-7s"
    alone = Tuning(format=1, time_unit="min", loops=tuning.loops[:1])
    assert float(page.row("integrity", "y2")[1]) == pytest.approx(verify(fed_column, alone).ms, rel=5e-3)


@pytest.mark.parametrize(("step", "size"), [("y1", 2.0), ("feed", 0.5)])
def test_responses_are_the_simulators_in_engineering_units(page, fed_column, tuning, step, size):
    trace = simulate(fed_column, tuning, [Step(step, size)], 6000, period=2.0).trace
    for name, values in {**trace.outputs, **trace.inputs}.items():
        drawn = page.charts[f"{name} after a step of {step}"]["data"][-1]
        minutes = np.arange(2.5, 40, 2)  # off the corners at the dead times, which step_responses rounds
        expected = np.interp(minutes * 60, trace.time, values)
        shown = np.interp(minutes, drawn["x"], drawn["y"])
        assert shown == pytest.approx(expected, abs=0.02 * np.abs(values).max())


def test_singular_values_are_of_the_scaled_plant_against_radians_a_minute(page):
    largest, least = page.charts["singular values"]["data"]
    s = 1j * np.array(largest["x"])[:, None, None]
    gain, lag = np.array([[12.8 / 2, -18.9 / 2], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
    values = np.linalg.svdvals(gain * np.exp(-s * np.array([[1, 3], [7, 3]])) / (lag * s + 1))
    assert np.column_stack([largest["y"], least["y"]]) == pytest.approx(values, rel=5e-3)


def test_the_nyquist_curve_crosses_the_unit_circle_at_the_phase_margin(page):
    curve = page.charts["Nyquist curve of y1"]["data"][1]
    points = np.array(curve["x"]) + 1j * np.array(curve["y"])
    crossing = points[np.abs(np.abs(points) - 1).argmin()]
    assert np.degrees(np.angle(-crossing)) == pytest.approx(float(page.row("margins", "y1")[2]), abs=2)


def test_every_axis_is_named(page):
    layouts = [chart["layout"] for chart in page.charts.values()]
    assert len(layouts) == 18
    assert all(layout[axis]["title"]["text"] for layout in layouts for axis in ("xaxis", "yaxis"))


def test_an_unstable_tuning_shows_growth_and_no_margins(page_of, fed_column, tuning_of):
    page = page_of(fed_column, tuning_of(BLT[0], {"kp": -0.6, "ti": 10}, time_unit="min"), period=20.0)
    assert page.tone == "failed"
    assert "UNSTABLE: do not use" in page.text
    assert "No margins" in page.text
    assert np.abs(page.charts["y2 after a step of y2"]["data"][-1]["y"]).max() > 10
    assert "sensitivities" not in page.charts


def test_a_design_lists_cross_terms_and_feed_forward(page_of, fed_column):
    made = design(fed_column, method="decoupler", feedforward=True, period=5.0)
    page, ahead, cross = page_of(fed_column, made), made.tuning.feedforward[0], made.tuning.cross[0]
    assert "full PI by decoupler" in page.text
    assert "Stable at a period of 5s" in page.text
    assert list(map(float, page.row("settings", "feed")[1:])) == [
        ahead.gain,
        ahead.lead,
        ahead.lag,
        ahead.delay,
    ]
    row = next(row for row in page.rows["settings"] if row[:2] == [cross.pv, cross.mv])
    assert list(map(float, row[5:8])) == [cross.lead, cross.lag, cross.delay]


def test_a_loop_that_others_depend_on_is_flagged(page_of, plant_of, tuning_of):
    page = page_of(plant_of([["1/(5s-1)"]]), tuning_of({"kp": 4, "ti": 10}))
    assert page.tone == "doubtful"
    assert page.row("integrity", "y1")[0] == "NO"


def test_a_cascade_settles_at_its_set_point(page_of, plant_of, tuning_of):
    plant = plant_of([["1/(2s+1)"], ["2/((2s+1)(5s+1))"]], scales={"y2": 3})
    page = page_of(plant, tuning_of({"kp": 1, "ti": 2}, {"mv": "y1", "cascade": True, "kp": 0.5, "ti": 5}))
    assert page.charts["y2 after a step of y2"]["data"][-1]["y"][-1] == pytest.approx(3, rel=0.03)
    assert "No Gershgorin bands" in page.text


def test_a_comparison_without_a_tuning_gives_the_reasons(page_of, fed_column):
    page = page_of(fed_column, Comparison({"y1": "u1", "y2": "u2"}, {}, {"blt": "it has no rule"}, ()))
    assert (page.tone, page.row("methods", "blt")) == ("failed", ["it has no rule"])


@pytest.mark.parametrize(
    ("rows", "says"),
    [
        ([[1, 2], [3, 1]], "No RNGA"),
        ([["0.1 exp(-s)/s", "0.03/s"], ["0.3/(5s+1)", "1/(8s+1)"]], "integrates from u1 to y1"),
        (
            [["1/(s+1)", "2/(s+1)", "0.1/(s+1)"], ["3/(s+1)", "1/(s+1)", "0.1/(s+1)"]],
            "2 of 3 inputs are shown",
        ),
        ([["1/(s+1)"]], "There is one loop"),
        ((np.eye(22) + 0.01).tolist(), "20 of 22 outputs are shown"),
        ((np.eye(22) + 0.01).tolist(), "y22u22"),
    ],
)
def test_awkward_plants_say_what_does_not_apply(page_of, plant_of, rows, says):
    assert says in page_of(plant_of(rows)).text


def test_rejected_pairings_give_their_reason(page_of):
    analysis = analyze(load_plant("four-tanks-crossed"))
    text = page_of(analysis.plant, analysis).text
    assert analysis.recommendation.summary in text
    assert analysis.rejected[0].objection in text


def test_an_analysis_of_another_plant_is_refused(tmp_path, fed_column):
    with pytest.raises(InputError, match="same plant"):
        save_report(tmp_path / "r.html", fed_column, analyze(load_plant("furnace")))


def test_names_stay_text_and_nothing_is_loaded(page_of):
    pv, mv, unit = "</script><img src=x>", '<a href="x">%{y}&amp;', "<i>$a$"
    signals = {"inputs": {mv: {"unit": unit}}, "outputs": {pv: {"unit": unit}}}
    plant = Plant(format=1, name="</title><i>", time_unit="s", model={pv: {mv: "1/(5s+1)"}}, **signals)
    page = page_of(plant, Tuning(format=1, time_unit="s", loops=[{"pv": pv, "mv": mv, "kp": 1, "ti": 5}]))
    assert page.row("settings", pv)[0] == mv
    assert not {"img", "i", "link"} & {tag for tag, _ in page.elements}
    assert all(each.get("href", "#")[0] == "#" and "src" not in each for _, each in page.elements)
    assert "default-src 'none'" in page.source
    labels = [trace["name"] for chart in page.charts.values() for trace in chart["data"]]
    labels += [
        c["layout"][axis]["title"]["text"] for c in page.charts.values() for axis in ("xaxis", "yaxis")
    ]
    assert not [text for text in labels for mark in ("<", "%{", "$") if mark in text.replace("<br>", "")]
    assert {pv, mv} <= set(map(html.unescape, labels))


def test_every_operating_point_is_verified_and_the_worst_sets_the_colour(page_of, plant_of, tuning_of):
    first, *others = (plant_of([[f"{gain} exp(-s)/(5s+1)"]]) for gain in (1, 3, 9))
    tuning = tuning_of({"kp": 2, "ti": 5})
    assert page_of(first, tuning).tone == "sound"
    page = page_of(first, tuning, also=others[:1])
    assert page.tone == "doubtful"
    assert float(page.row("operating", "plant 2")[2]) == pytest.approx(verify(others[0], tuning).ms, 5e-3)
    page = page_of(first, tuning, also=others)
    assert (page.tone, page.row("operating", "plant 3")[0]) == ("failed", "NO")
    assert "The model of plant 3" in page.text and "Do not enter them" in page.text


def test_a_sparse_design_shows_the_benefit_of_cross_terms(page_of, fed_column):
    options = [
        TradeOff(0, (), 1200, 600, 1, 1.7, False),
        TradeOff(1, (("y1", "u2"),), 900, 300, 0.6, 1.5, True),
    ]
    page = page_of(fed_column, replace(design(fed_column, method="simc"), trade_off=tuple(options)))
    assert page.row("settings", "1") == ["y1 → u2", "15", "5", "0.6", "1.5", "chosen"]
