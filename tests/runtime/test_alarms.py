"""Acknowledging alarms."""

from asyncio import sleep

import pytest

from loopwright.runtime.alarms import MOST_CLEARED, AlarmBoard
from support.fake_unit import simulated
from support.web import serving

ALARMS = "/api/units/unit/alarms"


@pytest.mark.parametrize(
    ("events", "listed"),
    [
        ("rise", [(True, None)]),
        ("rise anna", [(True, "anna")]),
        ("rise anna ben", [(True, "anna")]),
        ("rise anna reword", [(True, "anna")]),
        ("rise anna clear", []),
        ("rise clear", [(False, None)]),
        ("rise clear anna", []),
        ("rise clear rise", [(True, None)]),
        ("rise anna clear rise", [(True, None)]),
        ("anna rise", [(True, None)]),
    ],
)
def test_states(events, listed):
    board, messages = AlarmBoard("unit"), {"rise": "refused", "reword": "no answer", "clear": None}
    for event in events.split():
        if event in messages:
            board.set("device", "plc", messages[event])
        else:
            board.acknowledge("device", "plc", event)
    assert [(alarm.standing, alarm.acknowledged_by) for alarm in board.listed] == listed


@simulated
async def test_an_alarm_is_acknowledged_audited_and_returns(unit):
    async with serving(unit) as client:

        async def acknowledge(**more):
            body = {"kind": "device", "subject": "dcs", **more}
            return await client.post(f"{ALARMS}/acknowledge", json=body)

        async def device_becomes(state):
            unit.dcs.state = state
            await sleep(40)
            return [each for each in (await client.get(ALARMS)).json()["alarms"] if each["kind"] == "device"]

        assert (await acknowledge()).status_code == 404
        (first,) = await device_becomes("absent")
        assert (await acknowledge(since=first["since"])).json()["durable"]
        assert (await acknowledge()).json()["acknowledged"] == []
        assert (await device_becomes("absent"))[0]["acknowledged_by"] == "admin at 127.0.0.1"
        assert await device_becomes("up") == []
        assert (await device_becomes("absent"))[0]["acknowledged_by"] is None
        assert (await acknowledge(since=first["since"])).status_code == 409
        assert (await acknowledge(all=True)).status_code == 422
    async with unit.running() as runtime:
        (entry,) = await runtime.state_writer.audit(10)
    assert entry[1:4] == ("admin at 127.0.0.1", "dcs", "acknowledged")


@simulated
async def test_another_refused_reload_is_another_alarm(unit):
    async with serving(unit) as client:
        for mistake in ("perod", "nmae"):
            unit.site[mistake] = 1
            unit.save()
            assert (await client.post("/api/units/unit/reload", json={})).status_code == 422
            (alarm,) = (await client.post(f"{ALARMS}/acknowledge", json={"all": True})).json()["acknowledged"]
            assert (alarm["kind"], mistake in alarm["message"]) == ("reload", True)


@simulated
async def test_a_flood_of_alarms_is_bounded_in_the_list_and_in_the_audit_trail(unit):
    async with serving(unit) as client:
        for n in range(MOST_CLEARED + 5):
            for message in ("high", None):
                unit.runtime.alarms.set("pv_high", str(n), message)
        answer = await client.post(f"{ALARMS}/acknowledge", json={"all": True})
        assert [each["subject"] for each in answer.json()["acknowledged"]] == list(map(str, range(5, 205)))
        entries = await unit.runtime.state_writer.audit(1000)
        assert (len(entries), entries[-1].new, unit.runtime.alarms.listed) == (51, "150 more alarms", [])
