"""TLS, passwords and the command line, against etcd itself."""

import asyncio
import dataclasses
import subprocess
import sys

import pytest

from loopwright.config import InputError
from loopwright.config.site.standby import Standby
from loopwright.config.site.unit import site_files
from loopwright.runtime.standby.credentials import EtcdCredentials
from loopwright.runtime.standby.etcd import Put, probe
from loopwright.runtime.standby.lease import EtcdSession
from support.etcd import PASSWORD, USER, Certificates, etcd_cluster
from support.peers import free_port
from support.service import LOOPWRIGHT, TOKEN
from support.waiting import wait_until


@pytest.fixture(scope="module")
def cluster():
    with etcd_cluster(1, client_certificates=True, password=True) as running:
        yield running


@pytest.fixture
def keys(cluster, monkeypatch):
    monkeypatch.setenv("ETCD_PASSWORD", PASSWORD)
    files = cluster.certificates
    paths = {"ca": str(files.ca), "certificate": str(files.client), "private_key": str(files.client_key)}
    return {"etcd": cluster.endpoints, "user": USER, "password_env": "ETCD_PASSWORD", **paths}


def fault_with(keys):
    (fault,) = asyncio.run(probe(Standby.parse(keys))).values()
    return fault


def test_only_the_right_ca_certificate_password_and_prefix_are_let_in(keys, tmp_path, monkeypatch):
    assert fault_with(keys) is None
    stranger = dataclasses.asdict(Certificates.made_in(tmp_path))
    assert "CERTIFICATE_VERIFY_FAILED" in fault_with(keys | {"ca": str(stranger["ca"])})
    assert fault_with(
        keys | {"certificate": str(stranger["client"]), "private_key": str(stranger["client_key"])}
    )
    assert "permission denied" in fault_with(keys | {"prefix": "other"})
    monkeypatch.setenv("ETCD_PASSWORD", "wrong")
    assert "invalid user ID or password" in fault_with(keys)


def test_files_that_cannot_serve_are_named(keys, cluster):
    with pytest.raises(InputError, match="is not the key of"):
        EtcdCredentials(Standby.parse(keys | {"private_key": str(cluster.certificates.server_key)}))
    with pytest.raises(InputError, match="is not a certificate"):
        EtcdCredentials(Standby.parse(keys | {"ca": keys["private_key"]}))


def test_a_session_passes_a_dead_member_and_logs_in_again_after_a_restart(keys, cluster):
    async def attend():
        session = EtcdSession(
            Standby.parse(keys | {"etcd": [f"127.0.0.1:{free_port()}", *cluster.endpoints]})
        )
        running = asyncio.create_task(session.run())
        for value in (b"before", b"after"):
            assert await session.until(lambda: session.live, 60), session.fault
            assert await session.commit({"note": session.revision_of("note")}, [Put("note", value)])
            assert not await session.commit({"note": 0}, [Put("note", b"never")])
            assert cluster.etcdctl("get", "--print-value-only", "loopwright/note").strip() == value.decode()
            cluster.kill(0)
            assert await session.until(lambda: not session.live, 60)
            await asyncio.to_thread(cluster.start, 0)
        running.cancel()

    asyncio.run(attend())


def test_a_session_gives_up_a_token_from_before_etcd_was_wiped(keys, cluster):
    """A token ends in the cluster's count of changes, and etcd waits for that count before it answers."""

    async def attend():
        session = EtcdSession(Standby.parse(keys))
        session._token = f"{'x' * 16}.{10**9}"
        running = asyncio.create_task(session.run())
        assert await session.until(lambda: session.live, 60), session.fault
        running.cancel()

    asyncio.run(attend())


def test_ctl_shows_owners_hands_over_and_drains(unit, keys, cli, monkeypatch):
    """The unit's devices are not there, which leaves the instances equally fit."""
    monkeypatch.setenv("LOOPWRIGHT_TOKEN", TOKEN)
    places = {name: f"127.0.0.1:{free_port()}" for name in ("east", "west")}
    for device in unit.site["devices"].values():
        device["endpoint"] = f"opc.tcp://127.0.0.1:{free_port()}"
    unit.site |= {"standby": keys | {"lease": "10s"}, "api": {"listen": places["east"]}}
    unit.save()
    folder, processes = unit.path.parent, []

    def owner():
        shown = cli("ctl", "owners", unit.path, "--json")
        known = shown.json["units"].get("unit") if shown.code == 0 else None
        return known and known["standbys"] and known["owner"]

    try:
        for name, place in places.items():
            flags = ["--instance", name, "--listen", place, "--state-dir", folder / name]
            processes.append(
                subprocess.Popen([*LOOPWRIGHT, "run", folder, *flags], stderr=subprocess.DEVNULL)
            )
        first = wait_until(owner, 90)
        (second,) = places.keys() - {first}
        wait_until(lambda: cli("ctl", "--at", places[first], "setpoint", unit.path, "a", 51).code == 0)
        refused = cli("ctl", "--at", places[second], "setpoint", unit.path, "a", 52)
        assert (refused.code, places[first] in refused.err) == (1, True)

        assert f'now owned by "{second}"' in cli("ctl", "handover", unit.path).out
        drained = cli("ctl", "drain", unit.path, second, "--json").json
        assert drained["instances"][second] == {
            "url": f"http://{places[second]}",
            "draining": True,
            "owns": [],
        }
        assert (drained["units"]["unit"]["owner"], drained["units"]["unit"]["epoch"]) == (first, 3)
        assert "drained" in cli("ctl", "owners", unit.path).out
        assert "drained" not in cli("ctl", "drain", unit.path, second, "--undo").out
        assert cli("ctl", "drain", unit.path, "eats").code == 2
        assert cli("check", unit.path, "--connect", "--json").json["etcd"] == {keys["etcd"][0]: None}
        for process in processes:
            process.terminate()
        assert [process.wait(60) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_without_the_extra_a_standby_says_what_to_install_and_one_instance_needs_none(unit):
    unit.site["standby"] = {"etcd": ["127.0.0.1:2379"]}
    unit.save()
    program = (
        "import sys; sys.modules['grpc'] = None\n"
        "import loopwright.runtime.service, loopwright.cli\n"
        f"loopwright.cli.main(['run', {str(unit.path)!r}])"
    )
    done = subprocess.run([sys.executable, "-P", "-c", program], capture_output=True, text=True)
    assert (done.returncode, ".[standby]" in done.stderr) == (2, True)


def test_a_folder_stands_for_its_site_files_and_one_that_is_broken_is_not_skipped(unit, tmp_path):
    unit.save()
    (tmp_path / "boiler").mkdir()
    (tmp_path / "boiler" / "SITE.TOML").write_bytes(unit.path.read_text().encode("utf-16"))
    (tmp_path / ".site.toml").write_text("an editor's")
    assert site_files([tmp_path]) == [tmp_path / "boiler" / "SITE.TOML", unit.path]
    (tmp_path / "dryer.toml").write_text("[devices")
    with pytest.raises(InputError, match=r"dryer\.toml"):
        site_files([tmp_path])
