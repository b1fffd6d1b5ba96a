"""/metrics and the example alert rules, checked by Prometheus's own tool."""

import asyncio
import json
import math
import re
import subprocess

import httpx
import pytest
from prometheus_client import generate_latest
from prometheus_client.parser import text_string_to_metric_families
from starlette.applications import Starlette

from loopwright.adapters import Quality
from loopwright.runtime.web.routes.metrics import Metrics, MetricsRoutes
from support.fake_unit import simulated
from support.peers import ROOT, require
from support.simulated_time import freeze_process

RULES = ROOT / "deploy" / "alerts.yml"
OWNER = {"role": "owner", "instance": "one", "epoch": 7, "owner": None, "etcd": None}


def promtool(*arguments, text=None):
    require("promtool")
    done = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr


async def scrape(runtime):
    transport = httpx.ASGITransport(Starlette(routes=MetricsRoutes({runtime.name: runtime}).routes))
    async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1") as client:
        return (await client.get("/metrics")).text


def values_in(text):
    samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    return {
        (
            each.name.removeprefix("loopwright_"),
            *(v for k, v in each.labels.items() if k != "unit"),
        ): each.value
        for each in samples
    }


@simulated
async def test_loops_devices_and_alarms_show_as_they_are(unit):
    unit.site["loops"]["a"]["limits"] = [0, 63.1]
    async with unit.running() as runtime:
        unit.dcs.state = "absent"
        await unit.command("b", mode="manual")
        await asyncio.sleep(5)
        runtime.alarms.acknowledge("device", "dcs", "tester")
        values = values_in(await scrape(runtime))
        unit.plc.qualities["a"] = Quality.UNCERTAIN
        await asyncio.sleep(30)  # longer than the loop rides through
        later = values_in(await scrape(runtime))
    keys = ("pv", "setpoint", "output", "quality", "saturated", "wants_auto")
    assert [values[f"loop_{key}", "a"] for key in keys] == [49, 50, 63.1, 0, 1, 1]
    assert math.isnan(values["loop_pv", "b"])
    assert (values["loop_quality", "b"], values["loop_wants_auto", "b"]) == (2, 0)
    assert [key[1:] for key in values if key[0] == "loop_mode"] == [("a", "auto"), ("b", "waiting")]
    assert [values["loops", mode] for mode in ("auto", "manual", "waiting")] == [1, 0, 1]
    assert (values["device_up", "dcs"], values["device_connections_total", "plc"]) == (0, 1)
    assert values["alarms_by_kind", "device"] == values["alarms_by_kind", "quality"] == 1
    assert values["alarms_unacknowledged",] == values["alarms",] - 1
    assert not any(key[0].startswith(("standby", "handshake")) for key in values)
    assert (later["loop_quality", "a"], later["loop_mode", "a", "hold"]) == (1, 1)


@simulated
async def test_promtool_takes_the_text_and_every_metric_of_the_rules_and_the_manual_is_in_it(unit):
    unit.site["name"] = 'a "unit"\n\\ ü'
    unit.use_watchdog()
    async with unit.running() as runtime:
        await asyncio.sleep(2)
        runtime.authority.describe = lambda: OWNER
        runtime.alarms.set("storage", "unit", "the disk is full")
        text = await scrape(runtime)
    promtool("check", "metrics", text=text)
    values = values_in(text)
    assert [key for key, value in values.items() if key[0] == "handshake_stage" and value] == [
        ("handshake_stage", "plc", "unpermitted")
    ]
    assert [values[f"standby_{key}",] for key in ("owner", "etcd_up", "epoch")] == [1, 1, 7]
    assert set(re.findall(r"loopwright_(\w+)", RULES.read_text())) <= {key[0] for key in values}
    manual = (ROOT / "docs" / "reference" / "metrics.md").read_text(encoding="utf-8")
    assert set(re.findall(r"`(loopwright_\w+)`", manual)) == set(re.findall(r"# TYPE (\w+)", text))


@simulated
async def test_a_long_scrape_lets_others_run_and_still_shows_one_instant(unit):
    for n in range(200):
        unit.add_tags(f"y{n}", f"u{n}", range=[0, 100])
        unit.tuning["loops"].append({"pv": f"y{n}", "mv": f"u{n}", "kp": 1.0})
    async with unit.running() as runtime:
        at_once, turns = generate_latest(Metrics([runtime])), 0
        sliced = asyncio.create_task(Metrics([runtime]).text())
        while not sliced.done():
            await asyncio.sleep(0)
            runtime.scanner.controller.setpoints[-1] += 1
            turns += 1
    assert sliced.result() == at_once
    assert turns > at_once.count(b"\n") / 50


def rule_case(alert, fires, quiet, labels, summary):
    """The alert fires within 40 minutes on the first series, and not on the second."""
    expected = [{"exp_labels": labels, "exp_annotations": {"summary": summary}}]
    for series, alerts in ((fires, expected), (quiet, [])):
        yield {
            "interval": "1m",
            "input_series": [{"series": name, "values": f"{each}x40"} for name, each in series.items()],
            "alert_rule_test": [{"eval_time": "40m", "alertname": alert, "exp_alerts": alerts}],
        }


def test_each_example_rule_fires_on_its_fault_and_not_beside_it(tmp_path):
    def of(name, **labels):
        pairs = ",".join(f'{key}="{value}"' for key, value in {"unit": "u", **labels}.items())
        return f"loopwright_{name}{{{pairs}}}"

    def pair(series, bad, good, beside=None):
        return ({series: value} | (beside or {}) for value in (bad, good))

    period, loop, plc = {of("period_seconds"): "0.1+0"}, {"loop": "a"}, {"device": "plc"}
    active, unpermitted = (of("handshake_stage", **plc, stage=each) for each in ("active", "unpermitted"))
    wants = {of("loop_wants_auto", **loop): "1+0"}
    one, two = (of("standby_owner", instance=name) for name in "12")
    cases = {
        "Down": ("critical", {"job": "loopwright"}, *pair('up{job="loopwright",unit="u"}', "0+0", "1+0")),
        "ScansStopped": ("critical", {}, *pair(of("healthy"), "0+0", "1+0")),
        "Overruns": ("warning", {}, *pair(of("overruns_total"), "0+7", "0+5", period)),
        "ScansLate": ("warning", {}, *pair(of("late_scans_total"), "0+10", "0+2", period)),
        "NeedsAttention": (
            "warning",
            {"kind": "storage"},
            *({of("alarms_by_kind", kind=kind): "1+0"} for kind in ("storage", "pv_high")),
        ),
        "DeviceDown": ("critical", plc, *pair(of("device_up", **plc), "0+0", "1+0")),
        "DeviceFlapping": ("warning", plc, *pair(of("device_connections_total", **plc), "0+1", "9+0")),
        "HandshakeStuck": ("critical", plc, *pair(unpermitted, "0+0", "1+0", {active: "0+0"})),
        "LoopNotControlling": (
            "warning",
            loop,
            *(wants | {of("loop_mode", **loop, mode=mode): "1+0"} for mode in ("hold", "standby")),
        ),
        "BadPv": ("warning", loop, *pair(of("loop_quality", **loop), "2+0", "1+0")),
        "LoopSaturated": ("warning", loop, *pair(of("loop_saturated", **loop), "1+0", "0+0x20 1+0")),
        "NoOwner": ("critical", {}, *pair(one, "0+0", "1+0", {two: "0+0"})),
        "NoStandby": ("warning", {}, {one: "1+0"}, {one: "1+0", two: "0+0"}),
        "EtcdUnreachable": ("warning", {}, *pair(of("standby_etcd_up"), "0+0", "1+0")),
    }
    summaries = dict(re.findall(r'alert: Loopwright(\w+).*?summary: "(.*?)"', RULES.read_text(), re.DOTALL))
    assert summaries.keys() == cases.keys()
    tests = []
    for name, (severity, labels, fires, quiet) in cases.items():
        labels = {"unit": "u", "severity": severity, **labels}
        summary = re.sub(r"{{ \$labels.(\w+) }}", r"{\1}", summaries[name]).format(instance="", **labels)
        tests += rule_case(f"Loopwright{name}", fires, quiet, labels, summary)
    (file := tmp_path / "cases.yml").write_text(json.dumps({"rule_files": [str(RULES)], "tests": tests}))
    promtool("check", "rules", RULES)
    promtool("test", "rules", file)


@pytest.mark.parametrize("period", [1, 10, 60, 300, 600, 3600, 86_400])
def test_the_rules_that_count_fire_at_every_period_and_not_on_one_bad_scan(period, tmp_path):
    step, end = max(60, period // 6), max(3600, 8 * period)  # seconds
    times = range(0, end + 1, step)
    always, once = [time // period for time in times], [int(time > end / 2) for time in times]
    rules = {
        "Overruns": ("overruns_total", {}, "over 1% of scans are missed or incomplete"),
        "ScansLate": ("late_scans_total", {}, "over 1% of scans start half a period late"),
        "DeviceFlapping": ("device_connections_total", {"device": "plc"}, "plc keeps reconnecting"),
    }
    tests = []
    for name, (metric, more, summary) in rules.items():
        labels = {"unit": "u", **more}
        selector = ",".join(f'{key}="{value}"' for key, value in labels.items())
        alert = {
            "exp_labels": labels | {"severity": "warning"},
            "exp_annotations": {"summary": f"u: {summary}"},
        }
        for counts, alerts in ((always, [alert]), (once, [])):
            series = [
                {"series": f"loopwright_{metric}{{{selector}}}", "values": " ".join(map(str, counts))},
                {"series": 'loopwright_period_seconds{unit="u"}', "values": f"{period}+0x{len(times)}"},
            ]
            check = {"eval_time": f"{end}s", "alertname": f"Loopwright{name}", "exp_alerts": alerts}
            tests.append({"interval": f"{step}s", "input_series": series, "alert_rule_test": [check]})
    cases = {"rule_files": [str(RULES)], "evaluation_interval": f"{step}s", "tests": tests}
    (file := tmp_path / "cases.yml").write_text(json.dumps(cases))
    promtool("test", "rules", file)


@pytest.mark.parametrize("period", [1, 10, 60])
@simulated
async def test_a_scan_counts_as_late_from_half_a_period_on(unit, period):
    unit.site["period"] = f"{period}s"
    async with unit.running() as runtime:
        freeze_process(0.9 * period)  # from halfway between two scans
        await asyncio.sleep(3.1 * period)
        before = values_in(await scrape(runtime))["late_scans_total",]
        freeze_process(1.1 * period)
        await asyncio.sleep(3 * period)
        assert (before, values_in(await scrape(runtime))["late_scans_total",]) == (0, 1)
