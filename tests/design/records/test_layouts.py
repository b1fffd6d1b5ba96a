"""One small test, saved in many ways. Each must give the numbers that it was written from."""

import datetime as dt
import zipfile
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from loopwright.config import InputError
from loopwright.design.records import ReadOptions, read_record
from loopwright.design.records.table import MAX_FILE_BYTES
from loopwright.design.records.workbook import MAX_UNPACKED_BYTES

TIME = np.arange(40) * 30.0
U = np.where(TIME < 300, 50.0, 60.0)
Y = np.round(990.25 + TIME / 20, 2)
START = dt.datetime(2026, 3, 4, 23, 50)  # it passes midnight, and 3/4 could be either way round


def at(seconds, start=START):
    return start + dt.timedelta(seconds=float(seconds))


def lines(row, head="time (s),u,y"):
    return [head, *(row(t, u, y) for t, u, y in zip(TIME, U, Y, strict=True))]


def stamped(spell, head="Time,u,y"):
    return lines(lambda t, u, y: f"{spell(at(t))},{u:g},{y}", head)


def swapped(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


PLAIN = lines("{:g},{:g},{}".format)


@pytest.fixture
def read(tmp_path):
    def run(rows, names=("u", "y"), saved_in="utf-8", **options):
        path = tmp_path / "test.csv"
        path.write_bytes("\r\n".join(rows).encode(saved_in))
        return read_record(path, names, ReadOptions(**options))

    return run


def assert_clean(record):
    for series, values in zip(record.series.values(), (U, Y), strict=True):
        assert_allclose(series.time, TIME, atol=1e-3)
        assert_array_equal(series.values, values)


LAYOUTS = {
    "plain": PLAIN,
    "tabs": [row.replace(",", "\t") for row in PLAIN],
    "bars": [row.replace(",", " | ") for row in PLAIN],
    "spaces": ["# time (s) u y", *(row.replace(",", " ") for row in PLAIN[1:])],
    "aligned": lines("{:8g}{:8g}{:12}".format, "  Elapsed seconds   u   y"),
    "spaces and dates": lines(lambda t, u, y: f"{at(t)} {u} {swapped(y)}", "Date Time u y"),
    "declared separator": ["sep=^", *(row.replace(",", "^") for row in PLAIN)],
    "decimal commas": lines(lambda t, u, y: f"{t:g};{swapped(u)};{swapped(y)}", "Zeit [s];u;y"),
    "thousands": lines('"{:,.0f}",{:g},"{:,.2f}"'.format),
    "units in cells": lines("{:g} s,{:g}%,{} kPa".format, "time,u,y"),
    "titles": ["Trend", "From,2026-03-04", "Pen,u", "Pen,y", ",,", *PLAIN],
    "units row": ["Time,u,y", "Clock,Valve,Pressure", "[s],[%],[kPa]", *PLAIN[1:]],
    "pages": [*PLAIN[:9], "", "Page 2", *PLAIN[:1], *PLAIN[9:], "Mean,55,1000", "End"],
    "trailing separators": [PLAIN[0], *(row + "," for row in PLAIN[1:])],
    "index column": [f"{n or ''},{row}" for n, row in enumerate(PLAIN)],
    "newest first": [PLAIN[0], *PLAIN[:0:-1]],
    "rows swapped": [*PLAIN[:5], PLAIN[6], PLAIN[5], *PLAIN[7:]],
    "overlapping exports": [*PLAIN[:30], *PLAIN[10:]],
    "every row twice": [PLAIN[0], *(row for row in PLAIN[1:] for _ in "12")],
    "cut off": [*PLAIN, "1200,6"],
    "minutes": lines(lambda t, u, y: f"{t / 60 + 7},{u},{y}", "t_min,u,y"),
    "unix": stamped(lambda t: t.replace(tzinfo=dt.UTC).timestamp()),
    "unix ms": stamped(lambda t: int(t.replace(tzinfo=dt.UTC).timestamp() * 1000)),
    "excel serial": stamped(lambda t: (t - dt.datetime(1899, 12, 30)) / dt.timedelta(days=1)),
    "elapsed": lines(lambda t, u, y: f"{dt.timedelta(seconds=t + 86000)},{u},{y}".replace("day,", "day")),
    "two columns": stamped(lambda t: f"{t:%m/%d/%Y,%I:%M:%S %p}", "Date,Time,u,y"),
    "time before date": stamped(lambda t: f"{t:%H:%M:%S,%d.%m.%y}", "Time,Date,u,y"),
    "a date beside elapsed time": lines(lambda t, u, y: f"{at(t):%F},{t},{u},{y}", "Date,Elapsed (s),u,y"),
    "a cycle time first": lines("30,{},{},{}".format, "Sample time (s),Time (s),u,y"),
    "hhmmss": stamped(lambda t: f"{t:%Y%m%d,%H%M%S}", "Date,Time,u,y"),
    "seconds of the day": lines(lambda t, u, y: f"{(85800 + t) % 86400},{u},{y}", "Seconds,u,y"),
    "wincc": stamped(lambda t: (t - dt.datetime(1899, 12, 30)) / dt.timedelta(days=1e-6), "Time_ms,u,y"),
    "mm:ss by its heading": lines(
        lambda t, u, y: f"{t // 60:.0f}:{t % 60:02.0f},{u},{y}", "Time (mm:ss),u,y"
    ),
    "no leading zeros": stamped(lambda t: f"{t:%F} {t.hour}:{t.minute}:{t.second}"),
    "afternoon first": stamped(lambda t: f"{t:%Y/%m/%d} {'下午' if t.hour > 11 else '上午'} {t:%I:%M:%S}"),
    "merged headings": [",u,,y,", *lines("{},1,{},2,{}".format, "Time (s),SP,PV,SP,PV")],
    "repeated headings": [",u,u,y,y", *lines("{},192,{},192,{}".format, "t (s),Quality,Value,Quality,Value")],
    "long": ["Tag,Time,Value"]
    + [f"{name},{at(t)},{v}" for name, vs in (("u", U), ("y", Y)) for t, v in zip(TIME, vs, strict=True)],
} | {
    spelling: stamped(lambda t, spelling=spelling: '"' + t.strftime(spelling) + '"')
    for spelling in (
        *("%Y-%m-%dT%H:%M:%S.%fZ", "%Y-%m-%d %H:%M:%S+05:30", "%Y/%m/%d %H:%M:%S,000", "%Y%m%dT%H%M%S"),
        *("%d/%m/%Y %H:%M:%S", "%m/%d/%Y %H:%M:%S", "%y-%m-%d %H:%M:%S", "%d.%m.%Y %H.%M.%S", "%Y%m%d%H%M%S"),
        *("%d-%b-%y %H:%M:%S", "%b %d, %Y %I:%M:%S %p", "%a %b %d %H:%M:%S %Y", "%d. Mrz %Y %H:%M:%S"),
        *("%H:%M:%S", "%I:%M:%S %p", "%M:%S.0", "%A, %d %B %Y %H:%M:%S CET"),
        *("%Y-%m-%d-%H.%M.%S", "%Y/%m/%d %p %I:%M:%S"),
    )
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_clean_result(read, layout):
    assert_clean(read(LAYOUTS[layout]))


def test_timestamps_truncated_to_the_minute_are_spaced_evenly(read):
    series = read(stamped(lambda t: f"{t:%d/%m/%Y %H:%M}")).series["y"]
    assert_array_equal([series.time, series.values], [TIME, Y])


@pytest.mark.parametrize("interval", [7, 45])
def test_cut_off_times_are_spread_at_any_rate_and_past_a_bad_cell(read, interval):
    rows = [f"{at(n * interval):%F %H:%M},{n // 90},{'Bad' if n == 50 else n}" for n in range(200)]
    u, y = read(["Time,u,y", *rows]).series.values()
    assert_allclose(y.time, y.values * interval, atol=interval / 4)
    assert_array_equal(u.time[u.time != y.lost[0]], y.time)


def test_only_a_sample_that_was_due_counts_as_lost(read):
    rows = lines(
        lambda t, u, y: f"{t},{ {0: u, 90: 'I/O Timeout', 300: u}.get(t, '') },{y if t != 60 else ''}"
    )
    assert [each.lost.tolist() for each in read(rows).series.values()] == [[90], [60]]


def test_a_stray_byte_does_not_make_utf8_a_code_page(tmp_path):
    (tmp_path / "test.csv").write_bytes("\n".join(["t (s),u,y [°C]", *PLAIN[1:], "End"]).encode() + b"\xff")
    assert read_record(tmp_path / "test.csv", ["y"]).series["y"].unit == "°C"


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *((each, "Kühl") for each in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "cp850")),
        *(("cp1251", "Температура"), ("shift-jis", "温度"), ("cp1250", "Průtok")),
    ],
)
def test_encodings(read, encoding, name):
    record = read([f"time (s),u,{name} [°C]", *PLAIN[1:]], ("u", name), encoding)
    assert_clean(record)
    assert record.series[name].unit == "°C"


def test_names_with_formula_escapes_quotes_and_commas(read):
    head = 'time (s),\'=A1+2,"Flow, ""top"" kg/h"'
    assert_clean(read([head, *PLAIN[1:]], ("=A1+2", 'flow, "top"')))


@pytest.mark.parametrize(
    ("rows", "flag", "options"),
    [
        (["Time,u,y", *PLAIN[1:]], "--time-unit", {"time_unit": "s"}),
        *(
            (lines(lambda t, u, y: f"{t * 10},{u},{y}", f"{head},u,y"), "--time-unit", {"time_unit": "100ms"})
            for head in ("Time (0.1 s)", "Time [1/10 s]", "Time (100 ms)", "Time (ticks)")
        ),
        (lines("1.77266E+12,{1},{2}".format, "Time,u,y"), "--sample-period", {"sample_period": 30}),
        (PLAIN[1:], "--columns", {"columns": ("time_s", "u", "y")}),
        ([row.partition(",")[2] for row in PLAIN], "--sample-period", {"sample_period": 30}),
        (["x,u,y", *PLAIN[1:]], "--time-column", {"time_column": "x", "time_unit": "s"}),
        (
            lines(lambda t, u, y: f"{t // 60:.0f}:{t % 60:02.0f},{u},{y}", "t,u,y"),
            "--time-unit",
            {"time_unit": "s"},
        ),
    ],
)
def test_an_ambiguous_file_names_the_flag_to_give(read, rows, flag, options):
    with pytest.raises(InputError, match=flag):
        read(rows)
    assert_clean(read(rows, **options))


def test_day_or_month_first_is_asked_where_both_fit(read):
    rows = ["Time,u,y", "01/02/2026 08:00,1,2", "02/02/2026 08:00,1,2", "03/02/2026 08:00,1,2"]
    with pytest.raises(InputError, match="--date-order"):
        read(rows)
    assert read(rows, date_order="dmy").series["u"].time[1] == 86400
    assert read(rows, date_order="mdy").series["u"].time[1] == 31 * 86400


@pytest.mark.parametrize(("mark", "as_point", "as_comma"), [(".", 1.234, 1234), (",", 1234, 1.234)])
def test_decimal_or_thousands_is_asked(read, mark, as_point, as_comma):
    rows = ["t (s);u;y", f"0;1;1{mark}234", f"1;1;2{mark}345"]
    with pytest.raises(InputError, match="--decimal"):
        read(rows)
    assert read(rows, decimal="point").series["y"].values[0] == as_point
    assert read(rows, decimal="comma").series["y"].values[0] == as_comma


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize(
    ("zone", "change"),
    [
        ("Europe/Berlin", "2026-03-29T01:00Z"),
        ("Europe/Berlin", "2026-10-25T01:00Z"),
        ("America/Chicago", "2026-03-08T08:00Z"),
        ("America/Chicago", "2026-11-01T07:00Z"),
    ],
)
def test_daylight_saving(read, zone, change, stated, newest_first):
    seconds = np.arange(0, 4 * 3600, 300)
    moments = (at(t - 7200, dt.datetime.fromisoformat(change)).astimezone(ZoneInfo(zone)) for t in seconds)
    rows = [f"{moment:%d.%m.%Y %H:%M},1,{t}" for moment, t in zip(moments, seconds, strict=True)]
    record = read(["Time,u,y", *rows[:: -1 if newest_first else 1]], time_zone=zone if stated else None)
    assert_array_equal(record.series["y"].time, seconds)
    assert_array_equal(record.series["y"].values, seconds)


def test_an_hour_missing_on_another_day_stays_a_gap(read):
    rows = ["Time,u,y", *(f"2026-03-22 {time},1,2" for time in ("01:58", "01:59", "03:00", "03:01"))]
    assert_array_equal(read(rows).series["y"].time, [0, 60, 3720, 3780])


@pytest.mark.parametrize("text", ["", "Bad Input", "#N/A", "NaN", "-inf", "???", "-9999", "3.4e38", "1_0"])
def test_a_cell_with_no_value_is_dropped_and_reported(read, text):
    record = read([PLAIN[0], f"0,50,{text}", *PLAIN[2:]])
    assert_array_equal(record.series["y"].time, TIME[1:])
    assert_array_equal(record.series["u"].time, TIME)
    assert any('"y": dropped 1 cell' in note for note in record.notes)


@pytest.mark.parametrize(
    ("heading", "good", "bad"),
    [
        ("y.Quality", "Good", "Uncertain"),
        ("Quality", "192", "24"),
        ("y status", "0", "0x80050000"),
        ("y_valid", "1", "0"),
        ("Status", "0", "1"),
    ],
)
def test_quality_columns(read, heading, good, bad):
    rows = lines(lambda t, u, y: f"{t},{u},{y},{bad if t == 90 else good}", f"time (s),u,y,{heading}")
    assert_array_equal(read(rows).series["y"].values, Y[TIME != 90])


def test_quality_codes_that_could_go_either_way(read):
    rows = lines(lambda t, u, y: f"{t},{u},{y},{int(t < 600)}", "time (s),u,y,y quality")
    with pytest.raises(InputError, match="--good-quality"):
        read(rows)
    assert_array_equal(read(rows, good_quality="1").series["y"].values, Y[:20])


@pytest.mark.parametrize("head", ["Time,u,Time,y", "u Time,u ValueY,y Time,y ValueY"])
def test_a_time_column_for_each_tag(read, head):
    rows = lines(lambda t, u, y: (f"{at(t)},{u}" if t in (0, 300) else ",") + f",{at(t + 4)},{y}", head)
    series = read(rows).series
    assert_array_equal([series["u"].time, series["u"].values], [[0, 300], [50, 60]])
    assert_array_equal(series["y"].time, TIME + 4)


def test_seconds_at_accepts_durations_and_timestamps(read):
    record = read(LAYOUTS["%d/%m/%Y %H:%M:%S"])
    for text in ("15min", "05/03/2026 00:05:00", "2026-03-05T00:05", "00:05"):
        assert record.seconds_at(text) == 900
    assert read(LAYOUTS["%Y-%m-%d %H:%M:%S+05:30"]).seconds_at("2026-03-04T18:35Z") == 900
    one_day = read(LAYOUTS["%m/%d/%Y %H:%M:%S"][:15])
    assert one_day.seconds_at("2026-03-04 23:55") == one_day.seconds_at("03/04/2026 23:55") == 300
    with pytest.raises(InputError, match="duration"):
        read(PLAIN).seconds_at("2026-03-05 00:05")


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([], "is empty"),
        (PLAIN[:1], "no rows"),
        (["time (s),u,yy", *PLAIN[1:]], 'did you mean "yy"'),
        (["time (s),u,y,y", *(row + ",1" for row in PLAIN[1:])], "could be"),
        ([*PLAIN, *(row + "1" for row in PLAIN[1:])], "goes backwards at row 42"),
        ([*PLAIN[:9], "time (s),y,u", *PLAIN[9:]], "other columns"),
        ([*PLAIN[:9], '240,"50,1', *PLAIN[10:]], "row 10 opens a quote"),
        ([row.replace(".", ",") for row in PLAIN], "header's 3 cells"),
        (stamped(lambda t: f"{at(3600, t):%Y-%m-%d %I:%M:%S}"), "AM and PM"),
        (["Time,u,y", "13/03/2026 10:00,1,2", "03/14/2026 10:00,1,2"], "--date-order"),
    ],
)
def test_refusals_name_the_cause(read, rows, cause):
    with pytest.raises(InputError, match=cause):
        read(rows)


@pytest.mark.parametrize("apart", [False, True])
def test_a_workbook(tmp_path, apart):
    book = openpyxl.Workbook()
    book.active.append(["Cover"])
    sheet = book.create_sheet("Trend")
    sheet.append(["Exported", START])
    sheet.append([*(["Date"] if apart else []), "Time", "u", "y"])
    for t, u, y in zip(TIME, U, Y, strict=True):
        sheet.append([*([at(t).date(), at(t).time()] if apart else [at(t)]), u, y if t else swapped(y)])
    book.save(tmp_path / "test.xlsx")
    assert_clean(read_record(tmp_path / "test.xlsx", ["u", "y"]))
    with pytest.raises(InputError, match='did you mean "Trend"'):
        read_record(tmp_path / "test.xlsx", ["u"], ReadOptions(sheet="trends"))


def test_size_limits(tmp_path):
    path = tmp_path / "large"
    with path.open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        read_record(path, ["u"])
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("sheet.xml", "")
        archive.filelist[0].file_size = MAX_UNPACKED_BYTES + 1
    with pytest.raises(InputError, match="unpacks to more"):
        read_record(path, ["u"])


DATA = Path(__file__).parents[4] / "shared" / "data"
needs_records = pytest.mark.skipif(not DATA.is_dir(), reason="the sample records are not beside the checkout")


@needs_records
def test_sample_layouts_agree_with_numpy_s_reading_of_the_plain_one():
    files = sorted((DATA / "layouts").iterdir())
    table = np.genfromtxt(next(each for each in files if each.stem == "clean"), delimiter=",", names=True)
    for file in files:
        for name, series in read_record(file, table.dtype.names[1:]).series.items():
            truth = dict(zip(table["time_s"], table[name], strict=True))
            assert series.values.tolist() == [truth[t] for t in series.time]
            assert len(series.time) >= (
                580 if name.startswith("T") else np.count_nonzero(np.diff(table[name]))
            )


@needs_records
def test_measured_records_agree_with_numpy():
    for file in (DATA / "measured").iterdir():
        head = file.read_text().partition("\n")[0]
        separator = ";" if ";" in head else ","
        record = read_record(file, [name.strip() for name in head.split(separator)[1:]])
        truth = np.loadtxt(file, delimiter=separator, skiprows=1, usecols=range(1, 5))
        assert_array_equal(np.transpose([each.values for each in record.series.values()]), truth)
