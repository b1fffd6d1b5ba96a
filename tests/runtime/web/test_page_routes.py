"""The service's side of the operator page."""

import asyncio
import base64
import re
import subprocess
import sys
from pathlib import Path

import pytest

from loopwright.config import Tuning
from loopwright.runtime.web.page import feed
from support.fake_unit import now, simulated
from support.web import serving

STATIC = Path(feed.__file__).with_name("static")


async def news(client, **versions):
    return (await client.get("/api/page/feed", params=versions)).json()


@simulated
async def test_facts_and_alarms_are_sent_only_when_they_change(unit):
    unit.site["loops"]["b"] |= {"limits": [10, 80], "alarms": {"high": 70}}
    async with serving(unit) as client:
        first = await news(client)
        facts = first["facts"][0]["loops"][1]
        assert (facts["name"], facts["limits"], facts["mv_range"], facts["alarm_high"]) == (
            "b",
            [10, 80],
            [0, 100],
            70,
        )
        assert first["live"]["units"][0]["loops"]["output"] == [63, 30]

        unit.memory["a"] = 48.0
        await asyncio.sleep(1)
        second = await news(client, **first["live"]["versions"])
        assert (list(second), second["live"]["units"][0]["loops"]["pv"]) == (["live"], [48, 49])

        unit.memory["b"] = 75.0
        await asyncio.sleep(1)
        third = await news(client, **second["live"]["versions"])
        assert (list(third), [alarm["kind"] for alarm in third["alarms"][0]]) == (
            ["live", "alarms"],
            ["pv_high"],
        )

        unit.tuning["loops"][0]["kp"] = 3.0
        await unit.runtime.retune(Tuning.parse(unit.tuning), "tester")
        await asyncio.sleep(1)
        assert "facts" in await news(client, **third["live"]["versions"])


@pytest.mark.parametrize("period", ["100ms", "1s"])
@simulated
async def test_many_pages_cost_a_few_snapshots_a_second(unit, monkeypatch, period):
    async def page(n):
        await asyncio.sleep(n / 40)
        while now() < end:
            await news(client)
            await asyncio.sleep(0.5)

    built, status = [], feed.unit_status
    monkeypatch.setattr(feed, "unit_status", lambda runtime: built.append(now()) or status(runtime))
    unit.site["period"] = period
    async with serving(unit) as client:
        end = now() + 5
        await asyncio.gather(*map(page, range(20)))
    assert 10 <= len(built) <= 21


@simulated
async def test_with_frequent_scans_the_answer_follows_one_and_still_comes_if_they_stop(unit):
    unit.site["period"] = "100ms"
    async with serving(unit) as client:
        scans = unit.runtime.statistics.scans
        assert (await news(client))["live"]["units"][0]["scans"] == scans + 1
        unit.runtime.scanner.stop(leaving=False)
        async with asyncio.timeout(1):
            assert (await news(client))["live"]["units"][0]["healthy"]
        await asyncio.sleep(3)
        assert not (await news(client))["live"]["units"][0]["healthy"]


@simulated
async def test_the_files_need_no_token_allow_no_other_script_and_are_cached(unit):
    async with serving(unit) as client:
        del client.headers["Authorization"]
        assert (await client.get("/api/page/feed")).status_code == 401
        index = await client.get("/")
        policy = index.headers["Content-Security-Policy"].split("; ")
        assert {"default-src 'none'", "script-src 'self'", "frame-ancestors 'none'"} <= set(policy)
        again = await client.get("/page/main.js", headers={"If-None-Match": index.headers["ETag"]})
        assert again.status_code == 304
        for name in ("%2E%2E/assets.py", "datasets/iris.csv.gz", "parts", ""):
            assert (await client.get(f"/page/{name}")).status_code == 404


def test_the_service_finds_plotlys_script_without_importing_plotly():
    program = (
        "import sys; from loopwright.runtime.web.page.assets import Assets;"
        "print(Assets()._plotly.name, 'plotly' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "plotly.min.js False\n"


def test_no_script_turns_text_into_markup():
    scripts = {path.name: path.read_text(encoding="utf-8") for path in STATIC.rglob("*.js")}
    sinks = re.compile(r"innerHTML|outerHTML|insertAdjacentHTML|document\.write|DOMParser")
    assert scripts and [name for name, source in scripts.items() if sinks.search(source)] == []


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ("not base64!", "must be base64"),
        ("é", "must be base64"),
        (base64.b64encode(b"format = 1\nloop = []").decode(), 'did you mean "loops"'),
        (base64.b64encode(b"PK\3\4\xff\x81\x8d").decode(), "mine.toml: is not"),
    ],
)
@simulated
async def test_a_bad_upload_is_refused_under_its_own_name(unit, content, reason):
    async with serving(unit) as client:
        answer = await client.post("/api/page/read-tuning", json={"name": "mine.toml", "content": content})
    assert (answer.status_code, "tuning.toml" in answer.text) == (422, False)
    assert reason in answer.json()["error"]
