"""`loopwright run` as a process, against devices that the test provides."""

import os
import subprocess
import sys
from contextlib import contextmanager, suppress

from loopwright.config import Refusal, load_site
from loopwright.simulator import ServiceClient
from support.waiting import wait_until

LOOPWRIGHT = [sys.executable, "-P", "-m", "loopwright.cli"]
TOKEN = "only-for-tests"


@contextmanager
def running_service(*sites, **environment):
    """Yields the process and a client, once scans complete. Whatever still runs afterwards is killed."""
    client = ServiceClient(load_site(sites[0]).api.address, TOKEN)
    log = sites[0].with_name("service.log")

    def healthy():
        assert process.poll() is None, log.read_text()
        with suppress(Refusal):
            return client.get("/healthz")

    environment = os.environ | {"LOOPWRIGHT_TOKEN": TOKEN} | environment
    with (
        log.open("a") as file,
        subprocess.Popen([*LOOPWRIGHT, "run", *sites], stderr=file, env=environment) as process,
    ):
        try:
            wait_until(healthy, timeout=90)
            yield process, client
        finally:
            process.kill()
