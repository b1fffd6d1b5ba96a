"""Files under the size limit that hold too much: each is refused before the work that would take long."""

import difflib
import tomllib

import pytest

from loopwright.config import ConfigError, files, load_plant, load_site, load_tuning, load_unit, schema
from loopwright.config.limits import MAX_FILE_BYTES
from loopwright.config.scenario import load_scenario
from loopwright.config.site.site import load_site_access
from loopwright.config.site.tokens import load_tokens


def lines(count, line):
    return "".join(line.replace("#", str(n)) for n in range(count))


def refusal(load, tmp_path, text):
    (path := tmp_path / "file.toml").write_text(text)
    assert path.stat().st_size < MAX_FILE_BYTES
    with pytest.raises(ConfigError) as refused:
        load(path)
    return str(refused.value)


def test_a_million_keys_are_refused_unparsed_in_every_kind_of_file(tmp_path, monkeypatch):
    monkeypatch.delattr(tomllib, "loads")
    text = lines(1_000_000, "k#=1\n")
    for load in (load_plant, load_tuning, load_site, load_unit, load_site_access, load_tokens, load_scenario):
        assert "more than the limit of 950,000 keys" in refusal(load, tmp_path, text)


@pytest.fixture
def small_limits(monkeypatch):
    monkeypatch.setattr(files, "MAX_KEYS", 100)
    monkeypatch.setattr(files, "MAX_ITEMS", 200)


@pytest.mark.parametrize(
    ("line", "fitting", "what"),
    [
        ("k# = 1\n", 100, "keys"),
        ("[k#]\n", 100, "keys"),
        ("[[k]]\n", 100, "keys"),
        ('["k#".a]\n', 50, "keys"),
        ("k#.a.'b'.c = 1.5\n", 25, "keys"),
        ("k# = {a = 1}\n", 50, "keys"),
        ("k# = [1, 2, 3, 4]\n", 50, "items"),
    ],
)
@pytest.mark.usefixtures("small_limits")
def test_keys_count_however_they_are_written(line, fitting, what):
    assert files.parse_toml(lines(fitting, line), "file") == tomllib.loads(lines(fitting, line))
    with pytest.raises(ConfigError, match=f"more than the limit of .* {what}"):
        files.parse_toml(lines(fitting + 1, line), "file")


@pytest.mark.usefixtures("small_limits")
def test_texts_and_comments_do_not_count():
    noise = "a.b = [{1, 2}] " * 200
    text = f'# {noise}\na = "\\" {noise}"\nb = \'{noise}\'\nc = """\n"{noise}"""\nd = \'\'\'\n{noise}\'\'\'\n'
    assert files.parse_toml(text, "file").keys() == set("abcd")


def test_a_list_that_is_too_long_is_refused_by_its_length(tmp_path, monkeypatch):
    said = refusal(load_site, tmp_path, "format = 1\n[loops]\n" + lines(20_001, "k# = {}\n"))
    assert said.endswith("loops: has 20,001 entries; the limit is 20,000")
    monkeypatch.setattr(schema, "MAX_LENGTH", 10)
    said = refusal(load_tuning, tmp_path, "format = 1\n" + lines(11, "[[cross]]\n"))
    assert said.endswith("cross: has 11 entries; the limit is 10")


@pytest.mark.parametrize(
    ("load", "head", "line"),
    [
        (load_site, "", "k# = 1\n"),
        (load_site, lines(3000, "[devices.d#]\n") + "[tags]\n", 'k# = {device = "e#"}\n'),
        (load_plant, "[outputs.y]\n[model.y]\n", "k# = 1\n"),
        (load_tuning, "", "[[cross]]\n"),
        (load_tokens, "", "[[tokens]]\n"),
        (load_scenario, "", "k# = 1\n"),
    ],
    ids=["site", "tags", "plant", "tuning", "tokens", "scenario"],
)
def test_checking_stops_after_a_thousand_errors(load, head, line, tmp_path, monkeypatch):
    compared = []
    monkeypatch.setattr(difflib, "get_close_matches", lambda _, names, **__: compared.append(len(names)))
    said = refusal(load, tmp_path, "format = 1\n" + head + lines(10_000, line)).splitlines()
    assert (len(said), "has further errors; only the first 1,000" in said[-1]) == (1001, True)
    assert len(compared) < 2100 and sum(compared) < 120_000
