"""The file: what goes in comes out, at every level, within its bounds."""

import csv
import io
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from loopwright.config import InputError
from loopwright.config.site.site import History
from loopwright.runtime.history import HistoryError
from loopwright.runtime.history.archive import Archive
from loopwright.runtime.history.export import export
from loopwright.runtime.history.reader import HistoryReader
from loopwright.runtime.history.rows import PV, SCANS, TIME, Segment, join
from loopwright.runtime.history.statistics import totals
from loopwright.runtime.history.trend import trend
from support.history import EPOCH, scans_of, store

EVER = 0, np.inf


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a ?#%.history.db"


def one_loop(period=1.0, name="a", **more):
    return Segment([name], [f"v{name}"], [], period, **more)


def read(path, names=("a",), level=0, unstored=()):
    with HistoryReader(path, *EVER, lambda _: level, unstored) as reader:
        return join([rows for _, rows in reader.read(names)])


def table(path, *loops):
    with HistoryReader(path, *EVER) as reader:
        return list(csv.DictReader(io.StringIO("".join(export(reader, loops)))))


def test_scans_come_back_to_the_last_bit_whichever_chunk_they_are_in(path):
    names = [f"y{n}" for n in range(19)]
    pv = 1e9 + np.random.default_rng(0).normal(0, 1e-3, (19, 1200))
    pv[3, 7] = np.nan
    store(path, scans_of(Segment(names, [None] * 19, [], 0.1), pv), History())
    assert np.array_equal(read(path, ["y18", "y3", "y8"]).values[:, PV], pv[[18, 3, 8]], equal_nan=True)
    assert float(table(path, "y0")[5]["y0"]) == pytest.approx(pv[0, 5], abs=1e-3, rel=0)


@pytest.mark.parametrize("level", range(4))
def test_every_level_covers_each_scan_once_even_with_scans_both_stored_and_in_memory(path, level):
    blocks = scans_of(one_loop(), np.arange(40_000.0))
    store(path, blocks[:-1], History())
    rows = read(path, level=level, unstored=blocks[-5:])
    assert rows.clock[SCANS].sum() == 40_000
    assert rows.values[0, PV] @ rows.clock[SCANS] == pytest.approx(39_999 * 20_000)
    assert rows.clock[SCANS, 0] == 16 ** min(level, 2)


def test_a_full_file_gives_up_scans_and_keeps_their_totals_and_their_peaks(path):
    chance, count = np.random.default_rng(1), 120_000
    pv, output = chance.normal(50, 1, (2, count))
    auto, saturated = np.arange(count) >= 30_000, np.arange(count) >= 108_000
    pv[1234] = 99.0
    store(path, scans_of(one_loop(0.5), pv, 50.0, output, auto, saturated), History(megabytes=1))
    assert 0.7e6 < path.stat().st_size <= 1e6
    rows = read(path)
    assert (rows.clock[SCANS, 0], rows.clock[SCANS, -1], rows.clock[SCANS].sum()) == (256, 1, count)
    found = totals(path, ["a"], EPOCH, EPOCH + count / 2)
    expected = [60_000, 45_000, 6000, np.abs(pv - 50)[auto].sum() / 2, np.abs(np.diff(output)).sum()]
    assert np.ravel(found) == pytest.approx(expected)
    assert trend(path, "a", EPOCH, EPOCH + count / 2, 100)["pv_max"].max() == 99.0


def test_a_lower_limit_shrinks_the_file(path):
    blocks = scans_of(one_loop(), *np.random.default_rng(2).normal(size=(3, 100_000)), block=5000)
    assert store(path, blocks[:-1], History()).stat().st_size > 2e6
    assert store(path, blocks[-1:], History(megabytes=1)).stat().st_size <= 1e6


def test_the_old_goes_and_a_wrong_clock_erases_nothing(path):
    bounds = History(keep="2h")
    store(path, scans_of(one_loop(), np.arange(30_000.0)), bounds)
    assert 7200 <= len(read(path).clock[TIME]) <= 9000
    store(path, scans_of(one_loop(), np.zeros(10), start=EPOCH + 1e9), bounds)
    assert 7200 <= len(read(path).clock[TIME]) <= 9000


def test_a_trend_has_one_null_in_a_gap_and_none_between_slow_scans(path):
    store(
        path,
        scans_of(one_loop(10.0), [1.0] * 10) + scans_of(one_loop(), [2.0] * 5, start=EPOCH + 200),
        History(),
    )
    found = trend(path, "a", EPOCH, EPOCH + 300, 600)
    assert np.array_equal(found["pv"], [1.0] * 10 + [np.nan] + [2.0] * 5, equal_nan=True)
    assert (found["time"][9:12] - EPOCH).tolist() == [90, 100, 200]
    with pytest.raises(InputError, match='no loop "b"'):
        trend(path, "b", EPOCH, EPOCH + 300, 600)


def test_when_the_wall_clock_goes_back_a_trend_shows_the_later_pass_and_an_export_both(path):
    blocks = scans_of(one_loop(), np.arange(200.0), block=150)
    blocks[0].clock.base[1, 100:] -= 50
    store(path, blocks, History())
    assert trend(path, "a", EPOCH, EPOCH + 150, 600)["pv"].tolist() == [*range(50), *range(100, 200)]
    assert [(float(row["time (s)"]), float(row["a"])) for row in table(path)] == [(n, n) for n in range(200)]


def test_an_export_joins_segments_with_other_loops_and_pairings(path):
    first = Segment(["a", "=b"], ["u", "-v"], ["a.auto"], 1.0)
    second = Segment(["a"], ["-v"], [], 2.0)
    blocks = scans_of(first, [[1], [2], [3]], 4.0, [[5], [6], [np.nan]], 1.0)
    store(path, blocks + scans_of(second, [7.0], 8.0, 9.0, start=EPOCH + 60), History())
    one, two = table(path)
    assert one == {
        "time (s)": "0.0000",
        "recorded (unix)": "1800000000.000",
        "scans": "1",
        "a": "1",
        "u": "5",
        "a.setpoint": "4",
        "a.auto_": "1",
        "a.auto": "3",
        "'=b": "2",
        "'-v": "6",
        "'=b.setpoint": "4",
        "'=b.auto": "1",
    }
    assert [two[key] for key in ("time (s)", "a", "u", "'-v", "'=b")] == ["60.0000", "7", "", "9", ""]
    assert (two["a.auto_"], two["a.auto"]) == ("0", "")


def test_a_newer_file_is_left_as_it_is(path):
    with closing(sqlite3.connect(path)) as db:
        db.executescript("CREATE TABLE future (x); PRAGMA user_version = 2")
    before = path.read_bytes()
    with pytest.raises(HistoryError, match="upgrade"):
        store(path, scans_of(one_loop(), [1.0]), History())
    with pytest.raises(HistoryError, match="upgrade"):
        read(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_damaged_chunk_costs_only_its_own_scans(path):
    blocks = scans_of(one_loop(), np.ones(1500))
    store(path, blocks[:2], History())
    with closing(sqlite3.connect(path)) as db, db:
        db.execute("UPDATE chunks SET data = x'00ff' WHERE block = 1 AND part = 0")
    store(path, blocks[2:], History())
    assert np.isnan(read(path).values[0, PV]).tolist() == [True] * 500 + [False] * 1000
    assert np.nanmean(read(path, level=1).values[0, PV]) == 1


@pytest.mark.parametrize(("text", "garbled"), [(b"seconds REAL", b"secomds REAL"), (b'"mvs"', b'"m\xffs"')])
def test_a_file_with_a_changed_letter_is_set_aside(path, text, garbled):
    blocks = scans_of(one_loop(), np.ones(1500))
    store(path, blocks[:2], History())
    path.write_bytes(path.read_bytes().replace(text, garbled))
    store(path, blocks[2:], History())
    assert path.with_suffix(".damaged").exists()
    assert read(path).values[0, PV].tolist() == [1] * 500


def test_each_damaged_file_is_kept_under_a_name_of_its_own(path):
    blocks, kept = scans_of(one_loop(), np.ones(1000)), {}
    store(path, blocks[:1], History())
    sound = path.read_bytes()
    wild_version = sound[:60] + b"\x7f" + sound[61:]
    for n, damaged in enumerate((b"", sound[:8192], wild_version, b"text" * 5000), 1):
        path.write_bytes(damaged)
        store(path, blocks[1:], History())
        kept[path.with_suffix(".damaged" if n == 1 else f".damaged.{n}")] = damaged
        assert read(path).values[0, PV].tolist() == [1] * 500
    assert {name: name.read_bytes() for name in kept} == kept


def test_a_file_that_is_removed_is_made_again(path):
    archive, blocks = Archive(path), scans_of(one_loop(), np.arange(1000.0))
    archive.store(blocks[0], History())
    path.unlink()
    archive.store(blocks[1], History())
    archive.close()
    assert read(path).values[0, PV].tolist() == list(range(500, 1000))


def test_the_file_of_version_1_still_opens_and_takes_more(path):
    """The dump was made by the first release. It must never be made again."""
    dump = Path(__file__).with_name("history-1.sql")
    with closing(sqlite3.connect(path)) as db:
        db.executescript(dump.read_text())
    store(path, scans_of(one_loop(), [8.0], start=EPOCH + 120), History())
    rows = table(path)
    assert [float(row["a"]) for row in rows] == [*range(40), 7, 8]
    assert [rows[3][key] for key in ("time (s)", "va", "a.setpoint", "feed")] == ["1.5000", "6", "20", "-3"]
    assert read(path, level=1).values[0, PV].tolist() == [7.5, 23.5, 35.5, 7, 8]
