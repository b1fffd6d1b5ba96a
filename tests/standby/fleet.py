"""Instances of `loopwright run` as processes, and the soft plant that they share."""

import http.client
import json
import os
from contextlib import ExitStack, closing, contextmanager
from typing import Any, NamedTuple

from loopwright.runtime.subprocesses import ProcessGroup
from loopwright.simulator import Rig
from standby import layout
from support.peers import free_port
from support.waiting import wait_until

TOKEN = "only-for-tests"
LEASE = 2.0
PATIENCE = 60.0
NEVER_SENT, NO_ANSWER = 0, 599


class Answer(NamedTuple):
    status: int
    body: Any = None


class Owner(NamedTuple):
    name: str
    epoch: int


@contextmanager
def running_fleet(units, period, checking=True):
    """Yields a Fleet with no instance yet. Without `checking`, the PLC takes whatever is written."""
    with ExitStack() as stack:
        children = stack.enter_context(closing(ProcessGroup()))
        port = free_port()
        files = layout.write_plant(children.folder / "plant", units, port, period, checking)
        fleet = Fleet(children, stack.enter_context(Rig(*files, external=True)), port, units, period)
        try:
            yield fleet
        except Exception as error:
            for name in fleet.ports:
                error.add_note(children.log_tail(name))
            raise
        finally:
            for name in fleet.running:
                fleet.kill(name)


class Fleet:
    def __init__(self, children, plant, plc_port, units, period):
        self.plant, self.plc_port, self.units, self.period = plant, plc_port, units, period
        self.ports = {}
        self._children = children

    @property
    def running(self):
        return list(self._children.running)

    def write_sites(self, name, etcd, plc_port):
        return layout.write_sites(
            self._children.folder / name, self.units, plc_port, self.period, etcd, LEASE
        )

    def start(self, name, sites):
        """An instance that ran before comes back with the state that it left, at a new port."""
        self.ports[name] = free_port()
        arguments = ["run", str(sites), "--listen", f"127.0.0.1:{self.ports[name]}", "--instance", name]
        arguments += ["--state-dir", str(self._children.folder / f"state-of-{name}")]
        self._children.start(name, arguments, os.environ | {"LOOPWRIGHT_TOKEN": TOKEN})

    def kill(self, name):
        self._children.end(name, kill=True)

    def terminate(self, name):
        """Gives the exit code."""
        return self._children.end(name)

    def pid(self, name):
        return self._children.running[name].pid

    def signal(self, name, number):
        self._children.running[name].send_signal(number)

    def ask(self, name, path, body=None, timeout=PATIENCE):
        """A GET, or with a body a POST."""
        with closing(
            http.client.HTTPConnection("127.0.0.1", self.ports[name], timeout=timeout)
        ) as connection:
            try:
                method, text = ("GET", None) if body is None else ("POST", json.dumps(body))
                connection.request(method, path, text, {"Authorization": f"Bearer {TOKEN}"})
                response = connection.getresponse()
                return Answer(response.status, json.loads(response.read()))
            except ConnectionRefusedError:
                return Answer(NEVER_SENT)
            except (OSError, http.client.HTTPException):
                return Answer(NO_ANSWER)

    def units_at(self, name):
        """What an instance says of its units, or nothing while it does not answer."""
        assert self._children.running[name].poll() is None, f"{name} has ended"
        status, body = self.ask(name, "/api/units", timeout=5)
        return body if status == 200 else {}

    def controlled_by(self, name):
        """The epochs of the units that an instance owns, and whose loops are all as they were asked to be."""
        return {
            unit: state["standby"]["epoch"]
            for unit, state in self.units_at(name).items()
            if state["standby"]["role"] == "owner"
            and all(loop["mode"] == loop["target_mode"] for loop in state["loops"].values())
        }

    def owner(self, unit, after=0, without=None):
        """Waits until an instance controls the unit in an epoch beyond `after`, and the PLC agrees."""

        def found():
            self.plant.wait(0.05)  # asking is work for the instances
            accepted = self.plant.read(f"{unit}.accepted_epoch")
            if accepted <= after or not self.plant.read(f"{unit}.active"):
                return None
            others = (name for name in self.running if name != without)
            return next(
                (Owner(n, int(accepted)) for n in others if self.controlled_by(n).get(unit) == accepted), None
            )

        return wait_until(found, PATIENCE)

    def wait_until_joined(self):
        """Until every instance that runs sees them all in the fleet."""

        def joined(name):
            self.plant.wait(0.05)
            if not self.units_at(name):
                return False
            status, body = self.ask(name, "/api/fleet")
            return status == 200 and body["instances"].keys() >= set(self.running)

        wait_until(lambda: set(map(joined, self.running)) == {True}, PATIENCE)
