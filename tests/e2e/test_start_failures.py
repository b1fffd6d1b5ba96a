"""Exit 2 stops systemd from restarting `run`, so only a mistake in the user's files may give it."""

import asyncio
import errno
import os
import resource
import socket
import sqlite3
import subprocess
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from loopwright.cli import design_subprocess
from loopwright.config import Refusal, Tuning, load_unit
from loopwright.config.site.site import load_site_access
from loopwright.runtime.state.resume import choose_tuning
from loopwright.runtime.state.store import Retune, StateStore
from loopwright.runtime.subprocesses import SubprocessFailed
from loopwright.runtime.token_files import ensure_token, token_path
from loopwright.runtime.web import listener
from support.column import Column
from support.etcd import Certificates
from support.peers import free_port
from support.service import LOOPWRIGHT, running_service


def without_device(column, listen):
    column.on_modbus_alone(free_port())
    del column.site["plant"]
    column.site |= {"period": "50ms", "api": {"listen": listen}}
    return column


@pytest.fixture
def alone(column, monkeypatch):
    monkeypatch.delenv("LOOPWRIGHT_TOKEN", raising=False)
    return without_device(column, f"127.0.0.1:{free_port()}")


def failure(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


@contextmanager
def locked(path):
    with closing(sqlite3.connect(path)) as other:
        other.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
        yield


def test_each_trouble_gives_exit_1_and_the_start_after_it_is_a_normal_first_start(alone, cli):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))

    site, state = alone.save(), alone.folder / "state" / "column.db"
    full = subprocess.run([*LOOPWRIGHT, "run", site], capture_output=True, text=True, preexec_fn=no_room)
    assert (full.returncode, "cannot be written" in full.stderr, state.exists()) == (1, True, False)
    troubles = {
        "already in use": lambda: socket.create_server(load_site_access(site).api.address),
        "database is locked": lambda: locked(state),
        "another instance": lambda: closing(StateStore(state)),
    }
    for reason, trouble in troubles.items():
        with trouble():
            outcome = cli("run", site)
        assert (outcome.code, reason in " ".join(outcome.err.split())) == (1, True)
    with running_service(site) as (_, client):
        assert client.loops()["top"]["target_mode"] == "auto"
        assert not [each for each in client.get("/api/units")["column"]["alarms"] if each["kind"] == "state"]


@pytest.mark.parametrize(
    ("name", "number", "code"),
    [
        ("site.toml", errno.EIO, 1),
        ("tuning.toml", errno.ESTALE, 1),
        ("tokens.toml", errno.EMFILE, 1),
        ("token", errno.EIO, 1),
        ("server.key", errno.EIO, 1),
        ("column.lock", errno.ENOSPC, 1),
        ("column.lock", errno.EROFS, 1),
        ("column.lock", errno.EACCES, 1),
        ("tuning.toml", errno.ENOENT, 2),
        ("tokens.toml", errno.EACCES, 2),
    ],
)
def test_a_file_that_cannot_be_opened(alone, cli, monkeypatch, name, number, code):
    files, open_file = Certificates.made_in(alone.folder), Path.open
    alone.site["api"] |= {"certificate": str(files.server), "private_key": str(files.server_key)}
    site = alone.save()
    (alone.folder / "state").mkdir()
    (alone.folder / "state" / "tokens.toml").write_text("format = 1")
    (alone.folder / "state" / "token").write_text("secret")
    monkeypatch.setattr(
        Path,
        "open",
        lambda path, *a, **k: (failure(number) if path.name == name else open_file)(path, *a, **k),
    )
    outcome = cli("run", site)
    assert (outcome.code, os.strerror(number) in " ".join(outcome.err.split())) == (code, True)


def test_no_room_for_the_admin_token_or_for_tls_gives_exit_1(alone, cli, monkeypatch):
    StateStore(alone.folder / "state" / "column.db").close()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failure(errno.ENOSPC))
        outcome = cli("run", alone.save())
    assert (outcome.code, "token" in outcome.err) == (1, True)
    files = Certificates.made_in(alone.folder)
    alone.site["api"] |= {"certificate": str(files.server), "private_key": str(files.server_key)}
    monkeypatch.setattr(tempfile, "NamedTemporaryFile", failure(errno.ENOSPC))
    outcome = cli("run", alone.save())
    assert (outcome.code, "temporary" in outcome.err) == (1, True)


@pytest.mark.parametrize(
    ("number", "code"), [(errno.EADDRNOTAVAIL, 1), (socket.EAI_AGAIN, 1), (errno.EACCES, 2)]
)
def test_an_address_may_come_up_later_but_a_privileged_port_will_not(alone, cli, monkeypatch, number, code):
    site = alone.save()
    monkeypatch.setattr(listener.socket, "create_server", failure(number))
    assert cli("run", site).code == code


def test_mistakes_in_the_files_give_exit_2(alone, cli, tmp_path_factory):
    port = alone.site["api"]["listen"].rpartition(":")[2]
    other = without_device(Column(tmp_path_factory.mktemp("other")), f"localhost:{port}")
    other.site["name"] = "other"
    outcome = cli("run", alone.save(), other.save())
    assert (outcome.code, "overlaps" in outcome.err) == (2, True)
    alone.site["state_dir"] = "tuning.toml"
    assert cli("run", alone.save()).code == 2


@pytest.mark.parametrize("content", [bytes(46), b"\x81\x8d\x90"])
def test_a_damaged_admin_token_is_set_aside_and_replaced(alone, content):
    site = load_site_access(alone.save())
    site.state_dir.mkdir()
    token_path(site).write_bytes(content)
    assert ensure_token(site) == token_path(site).read_text().strip() != ""
    assert (site.state_dir / "token.damaged").read_bytes() == content


def test_a_saved_retune_is_not_dropped_because_its_verification_could_not_start(column, monkeypatch):
    filed = load_unit(column.on_modbus_alone(free_port()).save())
    column.tuning["loops"][0]["kp"] = 0.2
    retune = Retune(Tuning.parse(column.tuning).to_toml(), filed.tuning.to_toml())

    async def out_of_memory(_, unit):
        if unit is not filed:
            raise SubprocessFailed("Cannot allocate memory")

    monkeypatch.setattr(design_subprocess, "call_in_subprocess", out_of_memory)
    with pytest.raises(Refusal, match="could not be verified"):
        asyncio.run(choose_tuning(filed, retune, design_subprocess.preflight_in_subprocess))
