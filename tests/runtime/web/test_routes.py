"""The HTTP routes, called in this process."""

from asyncio import sleep

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from loopwright.adapters import Quality
from loopwright.runtime.state.write_authority import NotOwner
from support.fake_unit import FakeUnit, simulated
from support.simulated_time import freeze_process
from support.web import client_of, serving


@pytest.mark.parametrize("header", ["", "Bearer", "Bearer secre", "Basic secret", "secret", b"Bearer \xff"])
@simulated
async def test_everything_under_api_needs_the_token(unit, header):
    async with serving(unit) as client:
        client.headers = httpx.Headers({"Authorization": header})
        for path in ("/api/loops", "/api/units", "/api/unknown"):
            assert (await client.get(path)).status_code == 401
        assert (await client.post("/api/loops/a", json={"mode": "manual"})).status_code == 401
        assert (await client.get("/healthz")).status_code == 200
        assert unit.modes == ["auto", "auto"]


@simulated
async def test_loops_are_listed_with_null_for_what_is_not_known(unit):
    unit.dcs.state = "absent"
    async with serving(unit) as client:
        loops = (await client.get("/api/loops")).json()
    keys = ("pv", "setpoint", "output", "mode", "target_mode", "quality")
    assert [loops["a"][key] for key in keys] == [49.0, 50.0, 63.0, "auto", "auto", "good"]
    assert [loops["b"][key] for key in keys] == [None, 50.0, None, "waiting", "auto", "bad"]


@simulated
async def test_an_output_has_reached_the_device_when_it_is_acknowledged(unit):
    async with serving(unit) as client:
        answer = await client.post("/api/loops/a", json={"mode": "Manual", "output": 40, "by": "night shift"})
        assert (answer.status_code, unit.memory["va"]) == (200, 40.0)
        assert answer.json().items() >= {"mode": "manual", "output": 40.0, "durable": True}.items()
        (entry,) = (await client.get("/api/units/unit/audit?count=1")).json()["entries"]
    assert (
        entry.items() >= {"who": 'admin at 127.0.0.1, signed "night shift"', "old": 63.0, "new": 40.0}.items()
    )


@pytest.mark.parametrize(
    ("body", "status", "reason"),
    [
        ('{"setpoint": 100.5, "mode": "manual"}', 422, "outside its limits, 0 to 100"),
        ('{"mode": "manual", "output": -1}', 422, "outside its limits"),
        ('{"setpoint": 40, "output": 10}', 409, "only in manual"),
        ('{"setpoint": NaN}', 422, "finite"),
        ('{"setpoint": 1e999}', 422, "finite"),
        ('{"setpoint": true}', 422, "must be a number"),
        ('{"setpoint": "40"}', 422, "must be a number"),
        ('{"setpoint": null, "mode": "manual"}', 422, "null"),
        ('{"setpont": 40}', 422, 'did you mean "setpoint"'),
        ('{"mode": "cascade"}', 422, "must be one of"),
        ('{"mode": "manual", "by": "\\ud800"}', 422, "by"),
        ("{}", 422, "at least one"),
        ("[40]", 400, "object"),
        ("setpoint=40", 400, "not JSON"),
        ("[" * 4000, 400, "not JSON"),
        (" " * 5000, 413, "limit"),
    ],
    ids=lambda value: str(value)[:30],
)
@simulated
async def test_a_bad_command_gets_its_reason_and_changes_nothing(unit, body, status, reason):
    async with serving(unit) as client:
        before = unit.loop("a")
        answer = await client.post("/api/loops/a", content=body)
        assert (answer.status_code, unit.loop("a")) == (status, before)
    assert reason in answer.json()["error"]


@simulated
async def test_any_text_can_name_a_loop(unit):
    name = "320/FIC-101 Kühl?%.PV"
    unit.tuning["loops"][0]["pv"] = name
    unit.site["tags"][name] = unit.site["tags"].pop("a")
    del unit.site["loops"]["a"]
    async with serving(unit) as client:
        answer = await client.post("/api/loops/320%2FFIC-101%20K%C3%BChl%3F%25.PV", json={"setpoint": 3})
        assert answer.json()["setpoint"] == 3
        assert (await client.post("/api/loops/a", json={"setpoint": 3})).status_code == 404


@simulated
async def test_units_on_one_address_keep_their_own_periods_and_loops(unit, tmp_path_factory):
    other = FakeUnit(tmp_path_factory.mktemp("other"))
    other.site |= {"name": "fast", "period": "250ms"}
    async with unit.running() as slow, other.running() as fast, client_of(slow, fast) as client:
        assert list((await client.get("/api/loops")).json()) == ["unit/a", "unit/b", "fast/a", "fast/b"]
        await client.post("/api/loops/fast/a", json={"setpoint": 1})
        assert (unit.loop("a")["setpoint"], other.loop("a")["setpoint"]) == (50, 1)
        await sleep(10)
        units = (await client.get("/api/units")).json()
    assert (units["unit"]["scans"], units["fast"]["scans"]) == (11, 41)


@simulated
async def test_health_fails_when_scans_do_not_complete(unit):
    async with serving(unit) as client:
        freeze_process(60)
        assert (await client.get("/healthz")).status_code == 503
        await sleep(1)
        assert (await client.get("/healthz")).status_code == 200


@simulated
async def test_metrics_are_prometheus_text(unit):
    unit.site["name"] = 'a "unit"\n'
    async with serving(unit) as client:
        unit.dcs.state = "absent"
        await sleep(4)
        text = (await client.get("/metrics")).text
    samples = [sample for family in text_string_to_metric_families(text) for sample in family.samples]
    values = {(sample.name, *sample.labels.values()): sample.value for sample in samples}
    assert values["loopwright_scans_total", 'a "unit"\n'] == 5
    assert values["loopwright_scan_duration_seconds_count", 'a "unit"\n'] == 5
    assert [values["loopwright_device_up", device, 'a "unit"\n'] for device in ("plc", "dcs")] == [1, 0]


@simulated
async def test_one_loop_is_answered_without_describing_the_others(unit, monkeypatch):
    explained = []
    monkeypatch.setattr(
        "loopwright.runtime.scan.scanner.Scanner.mode_reason", lambda _, n: explained.append(n)
    )
    unit.plc.state = unit.dcs.state = "absent"
    async with serving(unit) as client:
        assert (await client.get("/api/loops/b")).json()["mode"] == "waiting"
    assert explained == [1]


@simulated
async def test_a_standby_names_the_owner(unit):
    def refuse(**_):
        raise NotOwner("this instance stands by", "https://b:8750")

    async with serving(unit) as client:
        unit.runtime.authority.check = refuse
        for path, body in (
            ("/api/loops/a", {"setpoint": 1}),
            ("/api/units/unit/tuning", {"tuning": unit.tuning}),
            ("/api/units/unit/tuning/undo", {}),
        ):
            answer = await client.post(path, json=body)
            assert answer.status_code == 409
            assert answer.json() == {"error": "this instance stands by", "owner": "https://b:8750"}


@simulated
async def test_a_loop_named_like_the_long_form_of_another_is_told_apart(unit):
    unit.tuning["loops"][1]["pv"] = "unit/a"
    unit.site["tags"]["unit/a"] = unit.site["tags"].pop("b")
    unit.site["loops"]["unit/a"] = unit.site["loops"].pop("b")
    async with serving(unit) as client:
        await client.post("/api/loops/unit/a", json={"setpoint": 1})
        await client.post("/api/loops/a?unit=unit", json={"setpoint": 2})
        assert (unit.loop("unit/a")["setpoint"], unit.loop("a")["setpoint"]) == (1, 2)
        assert (await client.get("/api/loops/c?unit=unit")).status_code == 404


async def answer_to(client, body, query=""):
    return (await client.post(f"/api/loops/a{query}", json=body)).json()


@simulated
async def test_a_change_to_auto_is_answered_with_the_mode_that_the_next_scan_finds(unit):
    unit.site["loops"]["a"] |= {"start": "manual", "safe_output": 10.0, "latch": True}
    async with serving(unit) as client:
        assert (await answer_to(client, {"mode": "auto"}))["mode"] == "auto"
        unit.plc.qualities["a"] = Quality.BAD
        await sleep(60)
        unit.plc.qualities.clear()
        await sleep(60)
        assert unit.loop("a")["mode"] == "safe"
        answer = await answer_to(client, {"mode": "auto"})
        assert (answer["mode"], answer["why"]) == ("auto", None)

        await answer_to(client, {"mode": "manual"})
        unit.plc.qualities["a"] = Quality.BAD
        answer = await answer_to(client, {"mode": "auto"})
        assert (answer["mode"], "the pv is not usable" in answer["why"]) == ("hold", True)


@pytest.mark.parametrize(
    ("query", "mode", "scans"), [("", "waiting", 1), ("?wait=0", "waiting", 1), ("?wait=60", "auto", 2)]
)
@simulated
async def test_at_a_long_period_the_answer_says_that_the_scan_is_still_to_come(unit, query, mode, scans):
    unit.site["period"], unit.site["loops"]["a"]["start"] = "1min", "manual"
    async with serving(unit) as client:
        refused = await client.post("/api/loops/a?wait=soon", json={"mode": "auto"})
        assert (refused.status_code, unit.loop("a")["target_mode"]) == (422, "manual")
        answer = await answer_to(client, {"mode": "auto"}, query)
        assert (answer["mode"], answer["target_mode"], unit.runtime.statistics.scans) == (mode, "auto", scans)
        assert ("next scan" in (answer["why"] or "")) == (mode == "waiting")
        await sleep(60)
        assert unit.loop("a")["mode"] == "auto"


@pytest.mark.parametrize(("rate", "working"), [({}, 70.0), ({"setpoint_rate": 1.0}, 50.0)])
@simulated
async def test_other_commands_are_answered_at_once_with_nothing_of_the_scan_before(unit, rate, working):
    unit.site["loops"]["a"] |= {"limits": [0, 63.1], **rate}
    async with serving(unit) as client:
        await sleep(10)
        scans = unit.runtime.statistics.scans
        assert (await answer_to(client, {"mode": "auto"}))["saturated"]
        assert (await answer_to(client, {"setpoint": 70}))["working_setpoint"] == working
        answer = await answer_to(client, {"mode": "manual"})
        assert (answer["mode"], answer["saturated"]) == ("manual", False)
        assert (await answer_to(client, {"output": 20}))["output"] == 20
        assert unit.runtime.statistics.scans == scans
