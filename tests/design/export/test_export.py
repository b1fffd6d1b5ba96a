"""A sheet's numbers, put into blocks written out here, must behave as the tuning does."""

import csv
import itertools

import numpy as np
import openpyxl
import pytest

from loopwright.adapters.codecs import Scaling
from loopwright.config import InputError, Loop, Plant, Tuning, load_plant, load_unit
from loopwright.design import verify
from loopwright.design.export import save_sheet, settings_sheet
from loopwright.runtime.control import Controller, Measurements

S = 1j * np.logspace(-6, 3, 300)  # rad/s
SECONDS = {"s": 1, "min": 60, "h": 3600}


def tuning_of(*loops, time_unit="s", **more):
    loops = [{"pv": "y", "mv": "u"} | loop for loop in loops]
    return Tuning.parse({"format": 1, "time_unit": time_unit, "loops": loops, **more})


def forms_of(**gains):
    return settings_sheet(tuning_of(gains)).loops["y"].forms


def term_responses(term):
    """The mv's response to the pv, and to the set point."""
    derivative = term.kd * S / (term.tf * S + 1)
    return -(term.kp + term.ki / S + derivative), term.kp * term.b + term.ki / S + term.c * derivative


def block_responses(form, block, action, time_unit):
    s, sign = S * SECONDS[time_unit], {"direct": 1, "reverse": -1}[action]
    lag, b, c = (block.tf or 0) * s + 1, block.b, block.c or 0
    reset = 1 / (block.ti * s) if block.ti else 0 * s
    if form == "parallel":
        terms = block.gain, block.ki / s, block.kd * s / lag
    elif form == "ideal":
        terms = block.gain, block.gain * reset, block.gain * block.td * s / lag
    else:
        feedback = block.gain * (1 + reset) * (block.td * s + 1) / lag
        forward = None if b is None else feedback if c else block.gain * (b + reset)
        return sign * feedback, None if b is None else -sign * forward
    return sign * sum(terms), -sign * (b * terms[0] + terms[1] + c * terms[2])


def random_gains(random):
    sign, (kp, ti, td) = random.choice([-1, 1]), 10 ** random.uniform([-2, 0, -1], [2, 2, 1])
    kept = random.choice([1, 1, 1, 1, 0, -1], 3) * sign
    gains = dict(zip(("kp", "ki", "kd"), kept * [kp, kp / ti, kp * td], strict=True))
    weights = [(1, 0), (1, 1), (0.4, 0), (0.5, 0.3)][random.integers(4)]
    gains |= {"tf": td * random.choice([0, 0.05, 0.1, 0.5, 2]), "b": weights[0], "c": weights[1]}
    return {key: float(value) for key, value in gains.items()}


@pytest.mark.parametrize(("time_unit", "units"), [("s", "engineering"), ("min", "percent"), ("h", "percent")])
def test_each_form_has_the_tunings_frequency_response(time_unit, units):
    random = np.random.default_rng(7)
    loops = [{"pv": f"y{n}", "mv": f"u{n}", **random_gains(random)} for n in range(300)]
    tuning = tuning_of(*loops, time_unit="min")
    spans = {
        name: (-50, 150) if name[0] == "y" else (4, 12) for pair in tuning.pairing.items() for name in pair
    }
    sheet = settings_sheet(tuning, units=units, time_unit=time_unit, spans=spans)
    to_engineering, expressed = 8 / 200 if units == "percent" else 1, set()
    for term, loop in zip(tuning.terms, sheet.loops.values(), strict=True):
        for form, block in loop.forms.items():
            if block.impossible or not loop.action:
                continue
            expressed.add((form, bool(term.kd), block.mismatch > 0))
            feedback, forward = block_responses(form, block, loop.action, time_unit)
            wanted_feedback, wanted_forward = term_responses(term)
            error = np.abs(feedback * to_engineering / wanted_feedback - 1).max()
            assert error == pytest.approx(block.mismatch, rel=0.02, abs=1e-9)
            assert error < (0.2 if form == "series" else 1e-9)
            if forward is not None and not (block.mismatch and term.c):
                np.testing.assert_allclose(forward * to_engineering, wanted_forward, rtol=1e-8)
            assert form == "parallel" or min(block.gain, block.td, block.ti or 0) >= 0
            if block.ti:
                assert block.repeats_per_minute == pytest.approx(60 / (block.ti * SECONDS[time_unit]))
            if block.n and form != "parallel":
                assert block.n == pytest.approx(block.td / block.tf)
    assert len(expressed) == 9


def test_an_exact_series_form_is_refused_only_where_the_zeros_forbid_it():
    random = np.random.default_rng(8)
    for gains in (random_gains(random) for _ in range(300)):
        kp, ki, kd, tf = (gains[key] for key in ("kp", "ki", "kd", "tf"))
        if kp and ki and kd:
            zeros = np.roots(np.polyadd(np.polymul([kp, ki], [tf, 1]), [kd, 0, 0]))
            possible = np.isreal(zeros).all() and (zeros.real < 0).all()
            assert (forms_of(**gains)["series-exact"].impossible is None) == possible, gains


@pytest.mark.parametrize("filtered", [{}, {"tf": 0.0}])
def test_the_textbook_example(filtered):
    parallel, ideal, series, exact = forms_of(kp=2.4, ki=0.2, kd=4.0, **filtered).values()
    assert (parallel.gain, parallel.ki, parallel.kd) == (2.4, 0.2, 4)
    assert (ideal.gain, ideal.ti, ideal.td) == pytest.approx((2.4, 12, 1.667), abs=5e-4)
    assert (series.gain, series.ti, series.td) == pytest.approx((2, 10, 2))
    if filtered:
        assert exact == series and "no filter" in series.remarks[0] and series.n is None
    else:
        assert series.mismatch == pytest.approx(1 - 24 / 26.4, rel=1e-3)  # the gains at high frequency
        assert "off by up to 9%" in series.remarks[0] and ideal.n == pytest.approx(10)


@pytest.mark.parametrize(
    ("gains", "possible", "reason"),
    [
        ({"kp": 3.0}, "parallel ideal series series-exact", None),
        ({"kp": 3.0, "td": 2.0}, "parallel ideal series series-exact", None),
        ({"kp": 0.0, "ki": -1.0}, "parallel", "kp is 0"),
        ({"kp": 0.0}, "parallel", "kp is 0"),
        ({"kp": 1.0, "ti": 2.0, "td": 1.0}, "parallel ideal", "complex"),
        ({"kp": 1.0, "ti": 4.0, "td": 1.0001, "tf": 0.0}, "parallel ideal series series-exact", None),
        ({"kp": 1.0, "ki": -0.1}, "parallel", "mixed signs"),
        ({"kp": 1.0, "ki": 0.01, "kd": -1.0, "tf": 2.0}, "parallel series-exact", "mixed signs"),
        (
            {"kp": 1.0, "ti": 50.0, "td": 1.0, "tf": 1.0},
            "parallel ideal series-exact",
            "ignores the derivative filter",
        ),
    ],
)
def test_a_form_that_cannot_express_a_loop_gives_a_reason_and_no_number(gains, possible, reason):
    sheet = settings_sheet(tuning_of(gains))
    for form, block in sheet.loops["y"].forms.items():
        if form in possible.split():
            assert block.impossible is None
        else:
            assert reason in block.impossible and block.gain is None
            assert f'the {form} form cannot express "y"' in sheet.warnings


def test_a_gain_against_the_action_keeps_its_sign():
    loop = settings_sheet(tuning_of({"kp": 1.0, "ki": -0.1})).loops["y"]
    assert (loop.action, loop.forms["parallel"].gain, loop.forms["parallel"].ki) == ("direct", -1, 0.1)
    assert "in the end" in loop.action_in_words and "negative gain" in loop.forms["parallel"].remarks[0]


@pytest.mark.parametrize(("pv_falls", "mv_falls", "kp"), [*itertools.product((0, 1), (0, 1), (0.3, -0.3))])
def test_the_action_and_the_raw_gain_are_what_the_runtime_does(column, pv_falls, mv_falls, kp):
    column.tuning["loops"] = [{"pv": "top", "mv": "reflux", "kp": kp}]
    del column.site["loops"]["bottom"]
    column.site["tags"]["top"]["raw"] = [4000, 20000][:: 1 - 2 * pv_falls]
    column.site["tags"]["reflux"]["raw"] = [0, 27648][:: 1 - 2 * mv_falls]
    unit = load_unit(column.save())
    pv, mv = (Scaling([unit.site.tags[name]]) for name in ("top", "reflux"))
    controller, output = Controller(unit.tuning, {"top": Loop(start="auto")}, 1.0), np.array([2.0])
    for counts in (12_000, 12_000, 12_100):
        output = controller.step(Measurements(pv.to_engineering([counts]), output), 1.0)
    counts_per_count = (mv.to_raw(output) - mv.to_raw([2.0]))[0] / 100
    per_unit = (output[0] - 2) / np.diff(pv.to_engineering([[12_000], [12_100]]), axis=0).item()

    for units, slope in (
        ("raw", counts_per_count),
        ("engineering", per_unit),
        ("percent", per_unit * 10 / 4),
    ):
        loop = settings_sheet(unit.tuning, site=unit.site, units=units).loops["top"]
        assert loop.forms["ideal"].gain == pytest.approx(abs(slope))
        assert loop.action == ("direct" if slope > 0 else "reverse")
        assert ("raises" if slope > 0 else "lowers") in loop.action_in_words
        assert loop.raw_action == ("direct" if counts_per_count > 0 else "reverse")
        assert any(f"signal, must be {loop.raw_action} acting" in each for each in loop.remarks) == (
            pv_falls | mv_falls
        )


def test_a_cascades_output_spans_the_inner_pv():
    tuning = tuning_of({"pv": "level", "mv": "flow", "kp": 3.0, "cascade": True}, {"pv": "flow", "kp": 0.5})
    spans = {"level": (0, 2), "flow": (0, 60), "u": (0, 100)}
    outer, inner = settings_sheet(tuning, band=True, spans=spans).loops.values()
    assert outer.forms["ideal"].band == pytest.approx(1000)  # 20 m of level would move the set point by 60
    assert inner.forms["ideal"].band == pytest.approx(1000 / 3)
    assert outer.action_in_words == 'when "level" rises, the block lowers the set point of "flow"'


def test_a_span_is_given_or_the_sites_or_the_plants_and_never_guessed(column):
    del column.site["tags"]["bottom"]["range"]
    unit = load_unit(column.save())
    top, bottom = settings_sheet(unit.tuning, unit.plant, unit.site, spans={"top": (0, 50)}).loops.values()
    assert [span.source for span in (top.pv_span, top.mv_span, bottom.pv_span)] == ["given", "site", "plant"]
    with pytest.raises(InputError, match='needs the range of "bottom";'):
        settings_sheet(unit.tuning, site=unit.site, band=True)


def test_what_the_site_adds_to_the_law_is_listed(column):
    column.site["loops"]["top"] |= {"filter": "5s", "deadband": 0.1, "rate": 0.2}
    unit = load_unit(column.save())
    (remark,) = settings_sheet(unit.tuning, site=unit.site).loops["top"].remarks
    assert "a pv filter of 5 s, a deadband of 0.1, an output rate limit of 0.2 a second" in remark


def test_loops_that_need_their_cross_terms_are_called_unstable():
    model = {"y1": {"u1": "1/(s+1)", "u2": "2/(s+1)"}, "y2": {"u1": "2/(s+1)", "u2": "1/(s+1)"}}
    signals = {"inputs": {"u1": {}, "u2": {}}, "outputs": {"y1": {}, "y2": {}}, "disturbances": {"d": {}}}
    plant = Plant.parse({"format": 1, "time_unit": "s", "model": model, **signals})
    tuning = tuning_of(
        *({"pv": f"y{n}", "mv": f"u{n}", "kp": -0.1, "ki": -0.1} for n in "12"),
        cross=[{"pv": f"y{n}", "mv": f"u{m}", "kp": 0.2, "ki": 0.2} for n, m in ("12", "21")],
        feedforward=[{"disturbance": "d", "mv": "u1", "gain": 2.0, "lag": 3.0}],
    )
    sheet = settings_sheet(tuning, plant)
    assert verify(plant, tuning).stable and not sheet.verdict.stable
    assert [each.source for each in sheet.lost] == ["y1", "y2", "d"]
    assert sheet.lost[2].settings == {"gain": 2, "lag": 3}
    for words in ("y1→u2, y2→u1", "feed-forward is lost", "without the cross terms, the loops are UNSTABLE"):
        assert any(words in warning for warning in sheet.warnings)


def test_loops_that_do_without_their_cross_terms_get_their_own_peak():
    loops = (
        {"pv": "y1", "mv": "u1", "kp": 0.375, "ti": 8.29},
        {"pv": "y2", "mv": "u2", "kp": -0.075, "ti": 23.6},
    )
    cross, plant = [{"pv": "y1", "mv": "u2", "kp": 0.0, "ki": 0.01}], load_plant("wood-berry")
    sheet = settings_sheet(tuning_of(*loops, time_unit="min", cross=cross), plant)
    assert sheet.verdict == verify(plant, tuning_of(*loops, time_unit="min"))
    assert sheet.notes[0].startswith("without the cross terms, the loops are stable")


def test_the_textbook_series_is_withheld_where_its_error_would_be_unstable():
    """1/s² under kp + kd s/(tf s + 1) has a lead of td; the handbooks' block has tf less of it."""
    raw = {"format": 1, "time_unit": "s", "inputs": {"u": {}}, "outputs": {"y": {}}}
    plant = Plant.parse(raw | {"model": {"y": {"u": "exp(-0.9s)/s^2"}}})
    sheet = settings_sheet(tuning_of({"kp": 0.01, "td": 1.0, "tf": 0.2}), plant)
    assert sheet.verdict.stable and sheet.loops["y"].forms["series-exact"].td == pytest.approx(1.2)
    assert "unstable" in sheet.loops["y"].forms["series"].impossible


def test_settings_beyond_floating_point_are_refused():
    with pytest.raises(InputError, match="too large or too small"):
        settings_sheet(tuning_of({"kp": 1e30}), units="percent", spans={"y": (0, 1e290), "u": (0, 1e-290)})


def test_files_hold_numbers_as_numbers_and_names_as_text(tmp_path):
    tuning = tuning_of({"pv": "=1+1", "mv": "@Kühl\x07", "kp": 1.0, "ki": -0.5}, {"kp": 2.0})
    for name in ("sheet.csv", "sheet.XLSX"):
        save_sheet(settings_sheet(tuning), tmp_path / name)
    rows = list(csv.DictReader((tmp_path / "sheet.csv").read_text("utf-8-sig").splitlines()))
    assert [rows[0][key] for key in ("loop", "mv", "gain")] == ["'=1+1", "'@Kühl\\x07", "-1.0"]
    assert (rows[1]["gain"], rows[1]["remarks"][:10], rows[4]["ti (s)"]) == ("", "impossible", "off")
    assert (rows[-1]["form"], rows[-1]["remarks"]) == (
        "warning",
        "no plant was given, so stability is not verified",
    )
    page = openpyxl.load_workbook(tmp_path / "sheet.XLSX").active
    cells = [(page[at].value, page[at].data_type) for at in ("A2", "B2", "E2")]
    assert cells == [("=1+1", "s"), ("@Kühl\\x07", "s"), (-1, "n")]
    assert page.cell(page.max_row, 1).value == "warning: no plant was given, so stability is not verified"
