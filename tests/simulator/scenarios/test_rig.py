import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from loopwright.config import InputError, Refusal, load_site
from loopwright.simulator import Rig
from loopwright.simulator.scenarios import sandbox
from support.waiting import wait_until


def test_a_private_copy_keeps_nothing_that_leads_to_the_field(saved, tank, tmp_path):
    site = tank()
    site["devices"]["plc"]["host"] = "plc.invalid"
    site["devices"]["dcs"] = {"protocol": "opcua", "endpoint": "opc.tcp://dcs.invalid", "security": "none"}
    site |= {"state_dir": "/real/state", "standby": {"etcd": ["etcd.invalid:2379"], "ca": "ca.pem"}}
    site["opcua_server"] = {
        "listen": "scada.invalid:4850",
        "security": "sign-and-encrypt",
        "trust_dir": "trusted",
    }
    site["api"] = {"listen": "api.invalid:80", "allow_plain_http": True}
    path = saved(site)
    copy = sandbox.copy_site(path, load_site(path), tmp_path)
    assert ".invalid" not in copy.read_text()
    assert load_site(copy).state_dir == tmp_path / "state"
    assert load_site(copy).tags == load_site(path).tags


def test_taken_ports_are_given_up_and_the_service_is_driven(saved, tank, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        taken, pick = [first.getsockname()[1], second.getsockname()[1]], sandbox.free_ports
        picks = iter([taken, [taken[0], *pick(1)]])  # the device's port is taken once, and the API's twice
        monkeypatch.setattr(sandbox, "free_ports", lambda count: next(picks, None) or pick(count))
        with Rig(saved(tank()), speed=20) as rig:
            rig.wait_for_auto()
            start = rig.now()
            rig.command("level", setpoint=50.0)
            rig.wait_for(lambda: rig.read("level") > 41)
            assert rig.trace(start).setpoints["level"][[0, -1]].tolist() == [40, 50]
            with pytest.raises(InputError, match="outside its limits"):
                rig.command("level", setpoint=500.0)
            rig.do("pause")
            assert rig.stop_service() == 0
            with pytest.raises(Refusal, match="cannot be reached"):
                rig.loops()
    assert all("in use" in log for log in rig.logs().values())
    assert not rig.site_path.parent.exists()


def test_a_child_that_fails_is_quoted(saved, tank):
    with pytest.raises(Refusal, match=r"(?s)ended with exit code 2.*no tag of the site has the name of"):
        Rig(saved(tank()), "wood-berry", service=False).__enter__()


def test_mistakes_are_refused_before_anything_is_sent(saved, tank):
    rig = Rig(saved(tank()))
    with pytest.raises(InputError, match='did you mean "level"'):
        rig.do("freeze", tag="levl")
    with pytest.raises(InputError, match="rate: is missing"):
        rig.do("drift", tag="level")
    with pytest.raises(Refusal, match="with statement"):
        rig.writes()


PARENT = """
import sys, time
from loopwright.simulator import Rig
with Rig(sys.argv[1], service=False) as rig:
    rig.start_service(wait=False)
    if sys.argv[2] == "paused":
        rig.do("pause")
    print(rig.site_path.parent, *(child.pid for child in rig._group.running.values()), flush=True)
    time.sleep(200)
"""


def alive(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout
    return bool(state.strip()) and "Z" not in state


@pytest.mark.parametrize(("ending", "state"), [(signal.SIGINT, "running"), (signal.SIGKILL, "paused")])
def test_nothing_outlives_its_parent(saved, tank, ending, state):
    command = [sys.executable, "-c", PARENT, saved(tank()), state]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as parent:
        folder, *children = parent.stdout.readline().split()
        assert len(children) == 2 and all(map(alive, children))
        os.kill(parent.pid, ending)
    wait_until(lambda: not any(map(alive, children)) and not Path(folder).exists())
