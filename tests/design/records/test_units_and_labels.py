"""Files that read without an error, and would give wrong numbers if their units or labels were ignored."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from loopwright.config import InputError
from loopwright.design import identify
from loopwright.design.records import ReadOptions, read_record

TIME = np.arange(300.0)
WATTS = np.where((TIME >= 40) & (TIME < 180), 1200.0, 950.0)


def response(gain):
    """To WATTS, with a lag of 20 s. The gain is per kW."""
    up, down = (1 - np.exp(-np.maximum(TIME - start, 0) / 20) for start in (40, 180))
    return 48 + gain * 0.25 * (up - down)


def prefixed(watts, space=" "):
    return f"{watts:g}{space}W" if watts < 1000 else f"{watts / 1000:g}{space}kW"


@pytest.fixture
def read(tmp_path):
    def run(head, rows, names=("u",), file="test.csv", **options):
        (tmp_path / file).write_text("\n".join([head, *rows]), "utf-8")
        return read_record(tmp_path / file, names, ReadOptions(**options))

    return run


@pytest.mark.parametrize(
    ("head", "row", "unit"),
    [
        ("t (s),u", lambda t, w: f"{t},{prefixed(w)}", "W"),
        ("t (s),u [kW]", lambda t, w: f"{t},{prefixed(w, '')}", "kW"),
        ("t (s),u [W]", lambda t, w: f"{t},{prefixed(w).removesuffix(' W')}", "W"),
        ("t (s),u [W]", lambda t, w: f"{t},{w / 1000} kW", "W"),
        ("t (s);u", lambda t, w: f"{t:g};{prefixed(w).replace('.', ',')}", "W"),
        ("t (s),u,u unit", lambda t, w: f"{t},{prefixed(w, ',')}", "W"),
        ("t (s),Tag,Value,Unit", lambda t, w: f"{t},u,{prefixed(w, ',')}", "W"),
    ],
)
def test_prefixes_are_converted_to_one_unit(read, head, row, unit):
    record = read(head, map(row, TIME, WATTS))
    assert record.series["u"].unit == unit
    assert_allclose(record.series["u"].values, WATTS / (1000 if unit == "kW" else 1))
    assert any("converted" in note for note in record.notes)


@pytest.mark.parametrize(
    ("low", "high", "words"),
    [
        ("20 °C", "80 °F", "both °C and °F"),
        ("14 psi", "2 bar", "both psi and bar"),
        ("950 W", "1.200 W", "decimal or thousands"),
    ],
)
def test_units_that_cannot_be_reconciled_are_refused(read, low, high, words):
    with pytest.raises(InputError, match=words):
        read("Time,u", (f"10:{t // 60:02.0f}:{t % 60:02.0f},{high if t > 200 else low}" for t in TIME))


def test_a_value_with_no_unit_among_several_prefixes_is_refused_unless_it_is_zero(read):
    rows = [f"{t},{prefixed(w)}" for t, w in zip(TIME, WATTS, strict=True)]
    assert read("t (s),u", [*rows, "300,0"]).series["u"].values[-1] == 0
    with pytest.raises(InputError, match="some with no unit"):
        read("t (s),u", [*rows, "300,7"])


def test_spellings_of_one_unit_are_not_two_units(read):
    record = read("t (s),u", (f"{t},{20 + t} {'degC' if t % 2 else '°C'}" for t in TIME))
    assert_allclose(record.series["u"].values, 20 + TIME)


def test_records_in_different_units_are_converted_or_warned_of(read):
    def record(unit, size):
        rows = map("{},{},{:.4f}".format, TIME, WATTS / size, response(2))
        return read(f"t (s),u [{unit}],y [°C]", rows, ("u", "y"), f"{size}.csv")

    found = identify([record("kW", 1000), record("W", 1)], ["u"], ["y"])
    assert (found.plant.inputs["u"].unit, found.elements["y"]["u"].gain.value) == (
        "kW",
        pytest.approx(2, 0.01),
    )
    warnings = identify([record("kW", 1000), record("%", 20)], ["u"], ["y"]).warnings
    assert any('"u" is in % in' in warning and "but in kW" in warning for warning in warnings)


def two_lines(labels, order):
    """The first line has a gain of 2, and the second, which runs warmer, of 1.3."""
    ys = response(2), response(1.3) + 3
    rows = {
        "together": [(t, n, n) for t in range(300) for n in (0, 1)],
        "alternately": [(t, t % 2, 0) for t in range(300)],
        "one after the other": [(t, n, n) for n in (0, 1) for t in range(300)],
    }[order]
    later = 300 * (order == "one after the other")
    return [f"{t + later * turn},{labels[n]},{WATTS[t]},{ys[n][t]:.4f}" for t, n, turn in rows]


@pytest.mark.parametrize(
    ("heading", "labels", "order"),
    [
        ("Line", ("L1", "L2"), "together"),
        ("Line", ("1", "2"), "alternately"),
        ("Reactor ID", ("7", "8"), "one after the other"),
        ("Unit", ("North", "South"), "one after the other"),
        ("Where", ("North", "South"), "alternately"),
    ],
)
def test_a_second_line_is_refused_and_the_flag_that_is_advised_gives_the_first(read, heading, labels, order):
    head, rows, advice = f"t (s),{heading},u,y", two_lines(labels, order), f"{heading}={labels[0]}"
    with pytest.raises(InputError, match=f'several values of "{heading}".*--where "{advice}"'):
        read(head, rows, ("u", "y"))
    found = identify(read(head, rows, ("u", "y"), where=(advice,)), ["u"], ["y"])
    assert found.elements["y"]["u"].gain.value == pytest.approx(0.002, rel=0.01)


def test_in_a_long_table_a_label_counts_only_where_it_changes_for_one_tag(read):
    rows = [f"{t},{device},{tag},{t}" for t in TIME for device, tag in (("plc", "u"), ("dcs", "y"))]
    assert read("t (s),Device,Tag,Value", rows, ("u", "y")).series["y"].values.size == 300
    with pytest.raises(InputError, match='"y" has rows for several values of "Device"'):
        read("t (s),Device,Tag,Value", [*rows, *(f"{t},plc,y,0" for t in TIME)], ("u", "y"))


def test_rows_that_are_said_to_belong_together_are_all_kept(read):
    rows = two_lines(("L1", "L2"), "one after the other")
    assert read("t (s),Line,u,y", rows, where=("Line=L1", "line = l2")).series["u"].values.size == 600


@pytest.mark.parametrize(
    ("where", "words"), [("Line=L9", "no row with Line=L9"), ("Lane=L1", '"Line"'), ("Line", "COLUMN=VALUE")]
)
def test_a_wrong_condition_is_named(read, where, words):
    with pytest.raises(InputError, match=words):
        read("t (s),Line,u,y", two_lines(("L1", "L2"), "together"), where=(where,))


def test_a_mode_is_only_mentioned_and_a_measurement_named_like_equipment_is_no_label(read):
    rows = (f"{t},{w},{'AUTO' if t < 99 else 'MAN'},{t // 100}" for t, w in zip(TIME, WATTS, strict=True))
    record = read("t (s),u,Mode,Tank", rows)
    assert [note for note in record.notes if "--where" in note] == [
        'used the rows for every "Mode" (AUTO, MAN); --where selects some of them'
    ]


def test_a_total_is_not_a_sample_where_rows_have_no_time(read):
    rows = [*(f"{n},{w}" for n, w in enumerate(WATTS)), f"Total,{WATTS.sum()}"]
    assert_allclose(read("Row,u", rows, sample_period=1.0).series["u"].values, WATTS)
