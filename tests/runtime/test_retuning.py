"""Retunes over HTTP: taking one back, and two engineers at once."""

import asyncio
import copy

import numpy as np
import pytest

from loopwright.config import Refusal
from support.fake_unit import simulated
from support.web import serving

TUNING = "/api/units/unit/tuning"


async def retune(client, unit, kp, **more):
    tuning = copy.deepcopy(unit.tuning)
    tuning["loops"][0]["kp"] = kp
    return await client.post(TUNING, json={"tuning": tuning, **more})


def kp_of(unit):
    return unit.runtime.scanner.unit.tuning.loops[0].kp


@simulated
async def test_undo_is_verified_bumpless_and_survives_a_restart(unit):
    async with serving(unit) as client:
        assert (await client.get(TUNING)).json()["undo"] is None
        assert (await client.post(f"{TUNING}/undo", json={})).status_code == 409
        await retune(client, unit, 4.0)
        assert [(await retune(client, unit, 9.0)).json()["changed"] for _ in range(2)] == [True, False]
    async with serving(unit) as client:
        assert (await client.get(TUNING)).json()["undo"]["who"] == "admin at 127.0.0.1"
        unit.objection = lambda _: Refusal("unstable")
        assert ((await client.post(f"{TUNING}/undo", json={})).status_code, kp_of(unit)) == (409, 9.0)
        unit.objection = lambda _: None
        await asyncio.sleep(2)
        assert ((await client.post(f"{TUNING}/undo", json={})).status_code, kp_of(unit)) == (200, 4.0)
        await asyncio.sleep(2)
        assert np.diff(unit.plc.written("va")[-4:]) == pytest.approx(0.1)  # ki, times an error of 1
    async with unit.running():
        assert kp_of(unit) == 4.0


@simulated
async def test_there_is_no_undo_once_the_file_has_brought_another_tuning(unit):
    async with serving(unit) as client:
        await retune(client, unit, 4.0)
    unit.tuning["loops"][0]["kp"] = 3.0
    async with serving(unit) as client:
        assert (await client.get(TUNING)).json()["undo"] is None
        assert ((await client.post(f"{TUNING}/undo", json={})).status_code, kp_of(unit)) == (409, 3.0)


@simulated
async def test_of_two_changes_to_one_revision_the_second_is_refused(unit):
    async with serving(unit) as client:
        seen = (await client.get(TUNING)).json()["revision"]
        answers = await asyncio.gather(*(retune(client, unit, kp, replaces=seen) for kp in (4.0, 5.0)))
        won, lost = sorted(answers, key=lambda answer: answer.status_code)
        assert (won.status_code, lost.status_code) == (200, 409)
        assert "changed by admin" in lost.json()["error"]
        undo = {"replaces": won.json()["revision"]}
        twice = [await client.post(f"{TUNING}/undo", json=undo) for _ in range(2)]
        assert ([answer.status_code for answer in twice], kp_of(unit)) == ([200, 409], 2.0)
        assert twice[0].json()["revision"] == seen
