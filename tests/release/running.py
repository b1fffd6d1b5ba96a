"""Runs a copy of a release's unit on loopback, through the `loopwright` command and HTTP alone."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

import httpx
import tomlkit

from support.peers import free_port, running
from support.waiting import wait_until

LOOPWRIGHT = [sys.executable, "-P", "-m", "loopwright.cli"]
RELEASES = sorted(
    (path.parent for path in Path(__file__).parent.glob("*/surface.json")),
    key=lambda folder: [int(part) for part in folder.name.split(".")],
)
NAME, TEMPERATURE = "tank 1.a", "TIC-101.PV"
UNIT = f"/api/units/{quote(NAME)}"


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


def loopwright(*words):
    done = subprocess.run([*LOOPWRIGHT, *words], capture_output=True, encoding="utf-8", timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stdout


def copy_unit(release, folder, etcd=None):
    """Returns the copy's site file, which has free ports. Without an `etcd` cluster it has no standby."""
    path = shutil.copytree(release / "unit", folder / "unit") / "site.toml"
    site = tomlkit.parse(path.read_text(encoding="utf-8"))
    site["api"]["listen"], site["devices"]["plc"]["port"] = f"127.0.0.1:{free_port()}", free_port()
    if etcd:
        site["standby"]["etcd"] = etcd.endpoints
    else:
        del site["standby"]
    path.write_text(tomlkit.dumps(site), encoding="utf-8")
    return path


class Service:
    """Requests to a running unit. `tokens` has one for each role."""

    def __init__(self, client, tokens):
        self.client, self.tokens = client, tokens

    def request(self, role, method, path, body=None):
        headers = {"Authorization": f"Bearer {self.tokens[role]}"} if role else {}
        return self.client.request(method, path, json=body, headers=headers)

    def ask(self, path, body=None, role="engineer"):
        answer = self.request(role, "GET" if body is None else "POST", path, body)
        assert answer.is_success, answer.text
        return answer.json()

    def wait_for_mode(self, loop, mode):
        wait_until(lambda: self.ask(f"/api/loops/{loop}")["mode"] == mode, timeout=60)


@contextmanager
def running_unit(site, tokens, instance):
    """Yields a Service once it scans the soft plant, and then stops it with SIGTERM."""
    listen = tomlkit.parse(site.read_text(encoding="utf-8"))["api"]["listen"]
    log = site.with_name("service.log")
    plant = [*LOOPWRIGHT, "softplant", site.with_name("plant.toml"), "--site", site]
    command = [*LOOPWRIGHT, "run", site, "--instance", instance]
    environment = {name: value for name, value in os.environ.items() if name != "LOOPWRIGHT_TOKEN"}

    def healthy():
        assert process.poll() is None, log.read_text()
        with suppress(httpx.TransportError):
            return client.get("/healthz").is_success

    with (
        running(plant, ready="soft plant ready"),
        httpx.Client(base_url=f"http://{listen}", timeout=90, trust_env=False) as client,
        log.open("w") as file,
        subprocess.Popen(command, stderr=file, env=environment) as process,
    ):
        try:
            wait_until(healthy, timeout=90)
            yield Service(client, tokens)
            process.terminate()
            assert process.wait(60) == 0, log.read_text()
        finally:
            process.kill()
