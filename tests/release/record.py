"""`make release-record`: writes tests/release/VERSION/ with the installed product."""

import base64
import json
import shutil
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path

from release import routes, surface, values
from release.running import NAME, RELEASES, TEMPERATURE, UNIT, copy_unit, loopwright, running_unit
from support.etcd import etcd_cluster
from support.waiting import wait_until

TOKEN_NAMES = {"viewer": "Night shift", "operator": "Zoë", "engineer": "j.doe@works"}


def operate(service):
    """Leaves one loop in auto, one in manual and one latched, none as the files have it, and a retune."""
    service.wait_for_mode("flow", "auto")
    for step in range(37):  # so many that the audit trail's record in etcd is compressed
        service.ask(f"/api/loops/{TEMPERATURE}", {"mode": "auto", "setpoint": 45 + step / 16}, "operator")
        wait_for_scans(service, 2)
    service.ask("/api/loops/flow", {"setpoint": 52.5, "by": "Ada"}, "operator")
    service.ask("/api/loops/level", {"setpoint": 70.0})  # beyond the pv's valid range
    service.wait_for_mode("level", "safe")
    service.ask("/api/loops/level", {"setpoint": 57.125})
    service.ask("/api/loops/flow", {"mode": "manual", "output": 61.5}, "operator")
    tuning = service.ask(f"{UNIT}/tuning")["tuning"]
    tuning["loops"][0]["kp"] = 1.75
    service.ask(f"{UNIT}/tuning", {"tuning": tuning})
    service.ask(f"{UNIT}/alarms/acknowledge", {"all": True}, "operator")
    service.ask("/api/fleet/drain", {"instance": "east", "drain": True})


def wait_for_scans(service, count):
    def scans():
        return service.ask("/api/units")[NAME]["scans"]

    last = scans() + count
    wait_until(lambda: scans() >= last)


def etcd_records(etcd):
    pairs = json.loads(etcd.etcdctl("get", "--prefix", "loopwright/", "--write-out=json"))["kvs"]
    return {
        base64.b64decode(each["key"]).decode(): {"lease": each.get("lease"), "base64": each["value"]}
        for each in pairs
    }


def store_unit(release, scratch):
    with etcd_cluster(1) as etcd:
        site, tokens = copy_unit(release, scratch, etcd), {}
        for role, name in TOKEN_NAMES.items():
            scope = [] if role == "viewer" else ["--all-units"]
            tokens[role] = loopwright("token", "add", site, name, "--role", role, *scope).strip()
        # A reload to another period gives the history a second layout, and summaries of the first.
        filed = site.read_text(encoding="utf-8")
        site.write_text(filed.replace('period = "100ms"', 'period = "125ms"'), encoding="utf-8")
        with running_unit(site, tokens, "east") as service:
            tokens["admin"] = (site.parent / "stored" / "token").read_text().strip()
            operate(service)
            site.write_text(filed, encoding="utf-8")
            service.ask(f"{UNIT}/reload", {})
            service.wait_for_mode(TEMPERATURE, "auto")
            wait_for_scans(service, 20)
            found = {"tokens": tokens, "callers": values.token_values(service)}
            found["state"] = values.state_values(service)
            found["fleet"] = service.ask("/api/fleet")
            write_json(release / "etcd.json", etcd_records(etcd))
    found["stopped"] = time.time()
    unit = release / "unit"
    shutil.copy(site.with_name("tokens.toml"), unit)
    shutil.copytree(site.parent / "stored", unit / "stored", ignore=shutil.ignore_patterns("*.lock"))
    found["files"] = {path.name: values.file_values(path) for path in sorted(unit.glob("*.toml"))}
    write_json(release / "values.json", found, depth=3)
    loopwright("ctl", "history", site, "-o", release / "history.csv")
    loopwright("ctl", "history", site, "--every", "3s", "-o", release / "summaries.csv")


def write_json(path, value, depth=1):
    """With one line for each value at `depth`, so that it is short and its changes are readable."""

    def text(value, level):
        if level == depth or not isinstance(value, dict):
            return json.dumps(value, ensure_ascii=False)
        lines = (
            f"{' ' * (level + 1)}{text(key, depth)}: {text(each, level + 1)}" for key, each in value.items()
        )
        return "{\n" + ",\n".join(lines) + f"\n{' ' * level}}}"

    path.write_text(text(value, 0) + "\n", encoding="utf-8")


def main():
    release = Path(__file__).absolute().with_name(version("loopwright"))
    if release in RELEASES:
        sys.exit(f"{release} is recorded already, and must not change; raise the version in pyproject.toml")
    if missing := routes.routes_left_out():
        sys.exit(f"add a request to REQUESTS in {routes.__file__} for: {', '.join(missing)}")
    unit = release / "unit"
    if not unit.exists():
        shutil.copytree(RELEASES[-1] / "unit", unit)
    shutil.rmtree(unit / "stored", ignore_errors=True)
    (unit / "tokens.toml").unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        store_unit(release, Path(scratch, "first"))
        service = routes.service_surface(release, Path(scratch, "second"))
    parts = {
        "python": surface.python_names(),
        "commands": surface.commands(surface.command_tree()),
        "files": surface.file_keys(),
        "service": service,
    }
    write_json(release / "surface.json", parts, depth=2)
    print(f"wrote {release}")


if __name__ == "__main__":
    main()
