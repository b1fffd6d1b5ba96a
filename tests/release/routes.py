"""The surface of a running service: what each route answers, to which role, and the metrics."""

import json
import re
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from release.running import TEMPERATURE, UNIT, copy_unit, read_json, running_unit
from support.etcd import etcd_cluster
from support.waiting import wait_until

TUNING = "the tuning in force, with one gain changed"
PLAN = {"moves": {"Kühlwasser": [-1.0, 1.0]}, "settle": "10min", "signal": "steps", "repeat": 1}
# In the order in which they are sent, each with the least role that may. Add to them, and change none.
REQUESTS = [
    (None, "GET", "/", None),
    (None, "GET", "/healthz", None),
    ("viewer", "GET", "/api/me", None),
    ("viewer", "GET", "/api/loops", None),
    ("viewer", "GET", "/api/loops/flow?unit=tank%201.a", None),
    ("viewer", "GET", "/api/units", None),
    ("viewer", "GET", "/api/fleet", None),
    ("viewer", "GET", f"{UNIT}/alarms", None),
    ("viewer", "GET", f"{UNIT}/audit?count=5", None),
    ("viewer", "GET", f"{UNIT}/tuning", None),
    ("viewer", "GET", f"{UNIT}/trend?loop=flow&points=10&last=60", None),
    ("viewer", "GET", f"{UNIT}/history.csv?loop=flow&every=1&last=60", None),
    ("viewer", "GET", f"{UNIT}/health?last=60", None),
    (
        "operator",
        "POST",
        "/api/loops/flow",
        {"setpoint": 51.0, "mode": "manual", "output": 60.0, "by": "Ada"},
    ),
    ("operator", "POST", f"{UNIT}/alarms/acknowledge", {"all": True}),
    ("engineer", "POST", f"{UNIT}/tuning/preview", {"tuning": TUNING}),
    ("engineer", "POST", f"{UNIT}/tuning", {"tuning": TUNING}),
    ("engineer", "POST", f"{UNIT}/tuning/undo", {}),
    ("engineer", "POST", f"{UNIT}/reload", {}),
    ("engineer", "POST", f"{UNIT}/handover", {}),  # refused, as there is no other instance
    ("engineer", "POST", f"{UNIT}/steptest", {"plan": PLAN, "start": True}),
    ("engineer", "GET", f"{UNIT}/steptest?after=0", None),
    ("operator", "POST", f"{UNIT}/steptest/abort", {}),
    ("engineer", "POST", "/api/fleet/drain", {"instance": "west", "drain": False}),
]


def service_surface(release, folder):
    """Runs the release's unit in `folder`."""
    tokens = read_json(release / "values.json")["tokens"]
    with (
        etcd_cluster(1) as etcd,
        running_unit(copy_unit(release, folder, etcd), tokens, "west") as service,
    ):
        service.wait_for_mode("flow", "manual")
        service.ask(f"/api/loops/{TEMPERATURE}", {"mode": "auto"})
        service.wait_for_mode(TEMPERATURE, "auto")
        wait_until(lambda: service.ask(f"{UNIT}/trend?loop=flow&last=60")["time"])
        tuning = service.ask(f"{UNIT}/tuning")["tuning"]
        tuning["loops"][0]["kp"] *= 0.9
        surface = {"metrics": metrics(service.request(None, "GET", "/metrics").text)}
        for role, method, path, body in REQUESTS:
            sent = {"tuning": tuning} if body == {"tuning": TUNING} else body
            entry = f"{method} {path} as {role or 'anyone'}" + (f" with {json.dumps(body)}" if body else "")
            surface[entry] = answer_fields(service.request(role, method, path, sent))
    return surface


def metrics(text):
    """Each series' name, with its type and its labels."""
    return {
        sample.name: [f"a {family.type}", *(f"by {label}" for label in sorted(sample.labels))]
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def answer_fields(answer):
    kind = answer.headers["content-type"].partition(";")[0]
    fields = sorted(set(_paths(answer.json()))) if kind == "application/json" else []
    return {"answer": [str(answer.status_code), kind]} | {field: [] for field in fields}


def _paths(value, path=""):
    if isinstance(value, dict):
        for key, each in value.items():
            yield f"{path}.{key}"
            yield from _paths(each, f"{path}.{key}")
    elif isinstance(value, list):
        yield from (found for each in value for found in _paths(each, f"{path}[]"))


def routes_left_out():
    """Those that the manual names and REQUESTS lacks."""
    pages = (Path(__file__).parents[2] / "docs").rglob("*.md")
    manual = "".join(page.read_text(encoding="utf-8") for page in pages)
    sent = "GET /metrics\n" + "".join(
        f"{method} {path.partition('?')[0]}\n" for _, method, path, _ in REQUESTS
    )
    named = set(re.findall(r"`(GET|POST) (/[^`? ]*)", manual))
    patterns = {
        f"{method} {path}": rf"{method} .*{re.sub(r'{[a-z]+}', '[^/]+', path)}\n" for method, path in named
    }
    return sorted(route for route, pattern in patterns.items() if not re.search(pattern, sent))
