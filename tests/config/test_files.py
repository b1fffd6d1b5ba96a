import os

import pytest

from loopwright.config import ConfigError, InputError, format_duration, load_plant, parse_duration
from loopwright.config.files import write_atomically

PLANT = """format = 1
name = "Kühler"
time_unit = "min"
[inputs."Kühlwasser"]
[outputs."320.TIC-101.PV"]
unit = "°C"
[model."320.TIC-101.PV"]
"Kühlwasser" = "-2 exp(-s) / (10s + 1)"
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "clean.toml").write_text(PLANT, encoding="utf-8")
    (tmp_path / "saved.toml").write_text(PLANT.replace('"min"', '"MIN"'), encoding=encoding, newline=newline)
    assert load_plant(tmp_path / "saved.toml") == load_plant(tmp_path / "clean.toml")


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (b"format = 1\nname = \xe2\x80\x9cx\xe2\x80\x9d", "line 2.*straight quotes"),
        (b"x = 1,5", "decimal point"),
        (b"\x81\x8d\x90", "not text"),
        (b"format = 2\nnew = 1", "upgrade"),
        (b"x = " + b"[" * 40 + b"]" * 40, "nest more than 32"),
        (b"x = " + b"[" * 100_000, "nest more than 32"),
        (b"a." * 200_000 + b"a = 1", "nest more than 32"),
        (b"x = " + b"9" * 5000, "not valid TOML"),
        (b"#" * (16 * 2**20 + 1), "limit of 16 MiB"),
    ],
    ids=lambda value: repr(value[:12]),
)
def test_an_unreadable_file_is_refused_with_its_cause(tmp_path, content, reason):
    (tmp_path / "plant.toml").write_bytes(content)
    with pytest.raises(ConfigError, match=f"plant.toml: .*{reason}"):
        load_plant(tmp_path / "plant.toml")


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    for path in (tmp_path / "none.toml", tmp_path):
        with pytest.raises(InputError, match="cannot be read"):
            load_plant(path)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "tuning.toml").write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(InputError, match="No space left"):
        write_atomically(path, "new")
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_a_write_keeps_links_and_permissions(tmp_path):
    (real := tmp_path / "real").write_text("old")
    real.chmod(0o640)
    (link := tmp_path / "link").symlink_to(real)
    write_atomically(link, "new")
    assert (link.is_symlink(), real.read_text(), real.stat().st_mode & 0o777) == (True, "new", 0o640)


@pytest.mark.parametrize(("text", "seconds"), [("50ms", 0.05), ("2s", 2), ("2.5min", 150), ("3h", 10_800)])
def test_durations_go_both_ways(text, seconds):
    assert (parse_duration(f" {text.upper()}"), format_duration(seconds)) == (seconds, text)


@pytest.mark.parametrize("text", [5, "5", "5m", "-1s", "1e999s", "nan s"])
def test_a_duration_is_never_guessed(text):
    with pytest.raises(InputError, match="with its unit"):
        parse_duration(text)
