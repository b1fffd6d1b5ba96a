"""Whatever a release made public must stay, and anything optional may be added."""

from typing import Literal

import httpx
import pytest
from pydantic import create_model

from loopwright import config
from release import routes, surface
from release.running import RELEASES, read_json
from release.surface import breaks

FIRST = read_json(RELEASES[0] / "surface.json")


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


@pytest.fixture
def recorded(release):
    return read_json(release / "surface.json")


def test_python_names_and_arguments_are_kept(recorded):
    assert breaks(recorded["python"], surface.python_names()) == []


def test_commands_and_flags_are_kept(recorded):
    assert breaks(recorded["commands"], surface.commands(surface.command_tree())) == []


def test_the_keys_of_the_files_are_kept(recorded):
    assert breaks(recorded["files"], surface.file_keys()) == []


def test_routes_and_metrics_are_kept(release, recorded, tmp_path):
    assert breaks(recorded["service"], routes.service_surface(release, tmp_path)) == []


async def _load_later(path): ...


@pytest.mark.parametrize(
    ("replacement", "found"),
    [
        (lambda path, strict=False, *, folder=None: None, []),
        (lambda path="site.toml": None, []),
        (lambda file="site.toml": None, ["path is gone"]),
        (lambda *, path: None, ["path is no longer at 0"]),
        (lambda path, /: None, ["path is gone", "#0 is now required"]),
        (lambda path, strict: None, ["strict is now required"]),
        (_load_later, ["() is no longer sync"]),
    ],
)
def test_a_changed_function_is_a_break_only_if_an_old_call_fails(monkeypatch, replacement, found):
    monkeypatch.setattr(config, "load_site", replacement)
    entry = "loopwright.config.load_site"
    only = {entry: FIRST["python"][entry]}
    assert breaks(only, surface.python_names()) == [f"{entry}: {each}" for each in found]


def test_a_lost_name_default_or_base_class_is_a_break(monkeypatch):
    monkeypatch.setattr(config, "__all__", [name for name in config.__all__ if name != "load_plant"])
    monkeypatch.setattr(config.load_unit, "__kwdefaults__", {})
    monkeypatch.setattr(config, "ConfigError", type("ConfigError", (Exception,), {}))
    assert set(breaks(FIRST["python"], surface.python_names())) >= {
        "loopwright.config.load_plant is gone",
        "loopwright.config.load_unit: listen is now required",
        "loopwright.config.ConfigError: is InputError is gone",
    }


def test_a_lost_command_or_flag_is_a_break_and_a_new_one_is_none():
    tree = surface.command_tree()
    before, flags = surface.commands(tree), {each.opts[0]: each for each in tree.commands["run"].params}
    tree.commands["start"] = tree.commands["run"]
    flags["--shadow"].opts.append("--dry-run")
    assert breaks(before, surface.commands(tree)) == []
    del tree.commands["ctl"].commands["undo"]
    flags["--shadow"].opts.remove("--shadow")
    flags["--listen"].required = flags["--speed"].is_flag = True
    assert set(breaks(before, surface.commands(tree))) == {
        "loopwright ctl undo is gone",
        "loopwright run: --shadow is gone",
        "loopwright run: --listen is now required",
        "loopwright run: --speed is no longer a value",
    }


@pytest.mark.parametrize(
    ("fields", "found"),
    [
        ({"bias": (float, 0.0), "start": (Literal["auto", "manual", "last"], "manual")}, []),
        ({"bias": (float, ...)}, ["site.loops: bias is now required"]),
        ({"start": (Literal["manual"], "manual")}, ["site.loops: start is no longer = auto"]),
    ],
)
def test_a_changed_table_is_a_break_only_if_an_old_file_fails(fields, found):
    changed = create_model("Changed", __base__=config.Loop, **fields)
    only = {"site.loops": FIRST["files"]["site.loops"]}
    assert breaks(only, dict(surface.table_keys(changed, "site.loops"))) == found


def test_a_changed_answer_or_metric_is_a_break():
    def served(status, loop, metric):
        answer = httpx.Response(status, json={"loops": [loop]})
        return {"route": routes.answer_fields(answer), "metrics": routes.metrics(metric)}

    before = served(200, {"pv": 1.0}, '# TYPE up gauge\nup{unit="a"} 1\n')
    more = served(200, {"pv": None, "why": ""}, '# TYPE up gauge\nup{unit="b",site="c"} 0\nnew 1\n')
    assert breaks(before, more) == []
    assert breaks(before, served(403, {"value": 1.0}, 'up{name="a"} 1\n')) == [
        "route: answer is no longer 200",
        "route: .loops[].pv is gone",
        "metrics: up is no longer a gauge, by unit",
    ]
