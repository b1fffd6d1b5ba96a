"""What each release stored must open whole: its files, its state, its history and its records in etcd."""

import base64
import time

import httpx
import pytest

from release.running import NAME, RELEASES, TEMPERATURE, UNIT, copy_unit, read_json, running_unit
from release.values import differences, file_values, history_columns, state_values, token_values
from support.etcd import etcd_cluster
from support.waiting import wait_until

AUDIT_IN_ETCD = 51  # the newest 50 entries, and the retune among them


@pytest.fixture(params=RELEASES, ids=lambda release: release.name)
def release(request):
    return request.param


@pytest.fixture
def stored(release):
    return read_json(release / "values.json")


@pytest.fixture
def later(stored):
    if time.time() < stored["stopped"]:
        pytest.skip("the clock is earlier than the record, and so no loop may resume")


def assert_history(path, text):
    assert differences(history_columns(path.read_text(encoding="utf-8")), history_columns(text)) == []


def assert_state(service, state):
    found = state_values(service)
    del found["audit"][len(state["audit"]) :]  # this run's own entries
    assert differences(state, found) == []


def test_the_first_release_is_recorded_as_it_was_operated():
    state = read_json(RELEASES[0] / "values.json")["state"]
    assert RELEASES[0].name == "0.1.0"
    assert state["setpoints"] == {TEMPERATURE: 47.25, "flow": 52.5, "level": 57.125}
    assert state["target_modes"] == {TEMPERATURE: "auto", "flow": "manual", "level": "auto"}
    assert [loop["kp"] for loop in state["tuning"]["loops"]] == [1.75, 0.9, -0.7]


def test_every_value_of_the_files_is_read_as_it_was(release, stored):
    now = {path.name: file_values(path) for path in (release / "unit").glob("*.toml")}
    assert now.keys() == stored["files"].keys()
    assert differences(stored["files"], now) == []


def test_the_history_is_exported_with_no_service(release, tmp_path, cli):
    site = copy_unit(release, tmp_path)
    assert_history(release / "history.csv", cli("ctl", "history", site).out)
    assert_history(release / "summaries.csv", cli("ctl", "history", site, "--every", "3s").out)


@pytest.mark.usefixtures("later")
def test_the_service_resumes_from_the_state_and_adds_to_the_history(release, stored, tmp_path, cli):
    site = copy_unit(release, tmp_path)
    with running_unit(site, stored["tokens"], "west") as service:
        assert token_values(service) == stored["callers"]
        assert_state(service, stored["state"])
        service.wait_for_mode(TEMPERATURE, "auto")
        service.wait_for_mode("level", "safe")  # its pv is good, so only the stored latch explains this
        alarms = {alarm["kind"] for alarm in service.ask(f"{UNIT}/alarms")["alarms"]}
        assert not alarms & {"storage", "history", "resume", "tokens"}
        old = service.request("viewer", "GET", f"{UNIT}/history.csv?end={stored['stopped']}")
        assert_history(release / "history.csv", old.text)
        assert service.ask("/api/loops/flow", {"setpoint": 49.0})["durable"]
        service.ask(f"{UNIT}/tuning/undo", {})
        assert (
            differences(stored["files"]["tuning.toml"]["loops"], state_values(service)["tuning"]["loops"])
            == []
        )
    before, after = history_columns(old.text), history_columns(cli("ctl", "history", site).out)
    assert len(after["scans"]) > len(before["scans"])
    assert after["flow"][: len(before["flow"])] == before["flow"]


@pytest.mark.usefixtures("later")
def test_an_instance_with_no_state_stands_by_for_the_release_and_takes_over(release, stored, tmp_path):
    records = read_json(release / "etcd.json")
    (lease,) = {record["lease"] for record in records.values()} - {None}
    with (
        etcd_cluster(1) as etcd,
        httpx.Client(base_url=f"http://{etcd.endpoints[0]}/v3", trust_env=False, timeout=30) as client,
    ):
        client.post("/lease/grant", json={"ID": lease, "TTL": 3600}).raise_for_status()
        for key, record in records.items():
            put = {"key": base64.b64encode(key.encode()).decode(), "value": record["base64"]}
            client.post("/kv/put", json=put | {"lease": record["lease"] or 0}).raise_for_status()
        site = copy_unit(release, tmp_path, etcd)
        for database in site.parent.glob("stored/*.db"):
            database.unlink()
        with running_unit(site, stored["tokens"], "west") as service:
            wait_until(lambda: service.ask(f"{UNIT}/tuning")["undo"])
            wait_until(lambda: service.ask("/api/fleet")["units"][NAME]["standbys"] == ["west"])
            fleet, owned = service.ask("/api/fleet"), stored["fleet"]["units"][NAME]
            assert differences(stored["fleet"]["instances"], fleet["instances"]) == []
            assert differences(owned | {"standbys": ["west"]}, fleet["units"][NAME]) == []
            assert "files" not in {alarm["kind"] for alarm in service.ask(f"{UNIT}/alarms")["alarms"]}

            client.post("/lease/revoke", json={"ID": lease}).raise_for_status()
            service.wait_for_mode(TEMPERATURE, "auto")
            service.wait_for_mode("level", "safe")
            assert service.ask("/api/fleet")["units"][NAME]["epoch"] == owned["epoch"] + 1
            assert_state(service, stored["state"] | {"audit": stored["state"]["audit"][-AUDIT_IN_ETCD:]})


def test_a_lost_or_changed_value_is_a_difference_and_a_new_key_is_none():
    stored = {"kp": 1.5, "limits": [0.0, 4.0], "echo": None}
    assert differences(stored, stored | {"new": 1}) == []
    assert differences(stored, {"kp": 1.5000001, "limits": [0.0]}) == [
        ".kp was 1.5 and is 1.5000001",
        ".limits was [0.0, 4.0] and is [0.0]",
        ".echo was None and is 'missing'",
    ]
