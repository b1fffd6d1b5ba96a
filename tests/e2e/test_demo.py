"""The demo, from a built wheel and outside the checkout."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
import zipfile
from contextlib import ExitStack, suppress
from itertools import takewhile
from pathlib import Path
from unittest.mock import Mock

import pytest

from loopwright.cli.demo import show
from loopwright.simulator import ServiceClient
from support.service import LOOPWRIGHT
from support.waiting import wait_until

ROOT = Path(__file__).parents[2]
FOLDERS = ("adapters", "cli", "config", "design", "runtime", "simulator")


def processes_mentioning(folder):
    found = []
    for file in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):
            found += [file.parent.name] * (str(folder) in file.read_text(errors="replace"))
    return found


def installed_from_wheel(folder):
    """The python of a new environment that has our wheel, and borrows only the dependencies."""
    source = folder / "source"
    for name in FOLDERS:
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, source]
    subprocess.run(build, check=True, capture_output=True, cwd=folder)
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder / "venv"], check=True)
    (packages,) = folder.glob("venv/lib/*/site-packages")
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel:
        assert {name.split("/")[0].split("-")[0] for name in wheel.namelist()} == {"loopwright"}
        static = ROOT / "runtime" / "web" / "page" / "static"
        assert {f"loopwright/{path.relative_to(ROOT)}" for path in static.rglob("*.*")} <= set(
            wheel.namelist()
        )
        wheel.extractall(packages)
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    return folder / "venv" / "bin" / "python"


def test_the_wheels_demo_runs_with_the_usual_ports_taken_and_leaves_nothing(tmp_path):
    python, scratch = installed_from_wheel(tmp_path), tmp_path / "scratch"
    scratch.mkdir()
    with ExitStack() as taken:
        for port in (5020, 4841, 8750):
            with suppress(OSError):
                taken.enter_context(socket.create_server(("127.0.0.1", port)))
        command = [python, *LOOPWRIGHT[1:], "demo", "--seconds", "3"]
        demo = subprocess.run(
            command, cwd=scratch, env=os.environ | {"TMPDIR": str(scratch)}, capture_output=True, text=True
        )
    assert demo.returncode == 0, demo.stderr
    assert re.search(r"top +Modbus.*\nbottom +OPC UA", demo.stdout)
    assert re.search(r"live IAE +predicted IAE.*\ntop +\d\.\d+ +\d\.\d+", demo.stdout)
    assert (processes_mentioning(scratch), list(scratch.iterdir())) == ([], [])


def test_the_demo_stays_up_with_its_page_and_gives_no_ratio_for_a_response_that_has_barely_begun():
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*LOOPWRIGHT, "demo", "--seconds", "1.9", "--stay"], **pipes) as demo:
        try:
            printed = "".join(takewhile(lambda line: "until Ctrl-C" not in line, demo.stdout))
            url, token = re.search(r"The operator page: (\S+)/#token=(\S+)", printed).groups()
            client = ServiceClient(url, token)
            assert "<title>Loopwright</title>" in client.get("/")
            assert client.command("top", setpoint=97.0)["setpoint"] == 97.0
            demo.send_signal(signal.SIGINT)
            assert (demo.communicate(timeout=60)[1], demo.returncode) == ("", 0)
        finally:
            demo.kill()
    # The bottom's dead time ends half a minute before the demo does.
    assert re.search(r"\nbottom +\d\.\d+ +\d\.\d+ +too early to say", printed)


@pytest.mark.parametrize(("display", "terminal"), [(":0", True), ("", True), (":0", False)])
def test_a_browser_is_opened_only_from_a_terminal_with_a_display(monkeypatch, display, terminal):
    monkeypatch.setattr(show, "threading", threads := Mock())
    monkeypatch.setattr(show, "sys", Mock(platform="linux", **{"stdout.isatty.return_value": terminal}))
    monkeypatch.setenv("DISPLAY", display)
    monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
    show.open_in_browser("http://127.0.0.1:1/")
    assert threads.Thread.called == bool(display and terminal)


def test_ctrl_c_leaves_no_process_behind(tmp_path):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*LOOPWRIGHT, "demo"], env=os.environ | {"TMPDIR": str(tmp_path)}, **pipes) as demo:
        try:
            assert any("set point of top" in line for line in demo.stdout)
            assert len(processes_mentioning(tmp_path)) >= 2
            demo.send_signal(signal.SIGINT)
            assert "Traceback" not in demo.communicate(timeout=60)[1]
        finally:
            demo.kill()
    wait_until(lambda: not processes_mentioning(tmp_path))
    assert list(tmp_path.iterdir()) == []
