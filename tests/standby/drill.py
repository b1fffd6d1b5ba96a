"""Rounds of failure for one unit's owner, with everything that the checker needs written down."""

import random
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager

from standby import layout
from standby.checker import Command, History, Sighting
from standby.fleet import LEASE, NEVER_SENT, PATIENCE, running_fleet
from standby.relays import PlcRelay, Relay, deliver, write_request
from support.waiting import wait_until

PERIOD = 0.1


@contextmanager
def running_drill(cluster, unit, instances, checking=True, seed=0):
    with running_fleet([unit], PERIOD, checking) as fleet, ExitStack() as relays:
        yield Drill(cluster, fleet, [f"{unit}-{n}" for n in range(instances)], relays, checking, seed)


class Drill:
    """Each failure is a context manager, which is given the owner's name and mends what it broke."""

    def __init__(self, cluster, fleet, names, relays, checking, seed):
        self.cluster, self.fleet, (self.unit,) = cluster, fleet, fleet.units
        self.takeovers = []  # the epochs that the rounds brought about
        self._chance, self._now = random.Random(seed), fleet.plant.now
        self._to_plc, self._to_etcd, self._sites = {}, {}, {}
        self._sightings, self._highest_epoch = [], 0
        first = {"gains": layout.GAINS}
        for loop in layout.LOOPS:
            first |= {(loop.pv, "setpoint"): layout.SETPOINT, (loop.pv, "mode"): "auto"}
        self._commands = [Command(*each, -1e9, -1e9, "acknowledged") for each in first.items()]

        hook = {} if checking else {"after_write": self._report_epoch}
        for name in names:
            plc = relays.enter_context(closing(PlcRelay(fleet.plc_port, name, self._now, **hook)))
            ports = (int(endpoint.rpartition(":")[2]) for endpoint in cluster.endpoints)
            etcd = [relays.enter_context(closing(Relay(port))) for port in ports]
            self._to_plc[name], self._to_etcd[name] = plc, etcd
            self._sites[name] = fleet.write_sites(name, [f"127.0.0.1:{each.port}" for each in etcd], plc.port)

    def round(self, failure, torn=False):
        """Commands race with the failure. A frame from before it arrives after the takeover."""
        replaces = failure not in (self.kill_etcd_leader, self.stall)
        owner, late_frame = wait_until(lambda: self._prepare(replaces), PATIENCE)
        with self._commands_to(owner.name), failure(owner.name):
            if replaces:
                successor = self.fleet.owner(self.unit, after=owner.epoch, without=owner.name)
                self.takeovers.append(successor.epoch)
                self._look(without=owner.name)
                self._wait_for_moves()
                deliver(self.fleet.plc_port, late_frame, pause=PERIOD * torn)
        self._wait_for_moves()
        self._look()

    def history(self):
        """Ends the instances, so that every record ends at the same place."""
        for name in self.fleet.running:
            self.fleet.kill(name)
        trace, writes = self.fleet.plant.trace(), self.fleet.plant.writes()
        return History(
            period=PERIOD,
            loops=layout.LOOPS,
            sealed=layout.SEALED,
            requests=[request for relay in self._to_plc.values() for request in relay.requests],
            scans={name: relay.scans for name, relay in self._to_plc.items()},
            arrivals=[(time, _bare(tag), value) for time, tag, value in writes],
            time=trace.time,
            signals={_bare(name): values for name, values in (trace.inputs | trace.outputs).items()},
            commands=self._commands,
            sightings=self._sightings,
        )

    # Failures

    @contextmanager
    def kill(self, name):
        self.fleet.kill(name)
        yield

    @contextmanager
    def pause(self, name):
        self.fleet.signal(name, signal.SIGSTOP)
        try:
            yield
        finally:
            self.fleet.signal(name, signal.SIGCONT)

    @contextmanager
    def stall(self, name):
        """A pause that the lease usually outlasts, so that the same owner resumes."""
        with self.pause(name):
            self.fleet.plant.wait(0.9)
        yield

    @contextmanager
    def cut_off(self, name):
        for relay in self._to_etcd[name]:
            relay.passing.clear()
        try:
            yield
        finally:
            for relay in self._to_etcd[name]:
                relay.passing.set()

    @contextmanager
    def kill_etcd_leader(self, _name):
        self.cluster.kill(leader := self.cluster.leader())
        try:
            self.cluster.leader()
            self.fleet.plant.wait(
                LEASE
            )  # by when an owner that cannot reach the new leader has lost the unit
            yield
        finally:
            self.cluster.start(leader)

    @contextmanager
    def hand_over(self, name):
        def accepted():
            done = self.fleet.ask(name, f"/api/units/{self.unit}/handover", {}).status == 200
            return done or self.fleet.owner(self.unit).name != name  # its lease may have lapsed by itself

        wait_until(accepted, PATIENCE)
        yield

    @contextmanager
    def terminate(self, name):
        assert self.fleet.terminate(name) == 0
        yield

    # The steps of a round

    def _prepare(self, keeping):
        """An owner with a standby, fresh commands of each kind, and a frame of its own kept back."""
        if len(self.fleet.running) < 2:
            for name in self._sites.keys() - self.fleet.running:
                self.fleet.start(name, self._sites[name])
        self.fleet.wait_until_joined()
        owner = self.fleet.owner(self.unit)
        self._wait_for_moves()
        subjects = self._chance.sample(_SUBJECTS, len(_SUBJECTS))
        if not all(self._command(owner.name, subject) for subject in subjects):
            return None
        frame = self._to_plc[owner.name].keep_a_frame(patience=LEASE) if keeping else []
        return frame is not None and self.fleet.owner(self.unit) == owner and (owner, frame)

    @contextmanager
    def _commands_to(self, name):
        done = threading.Event()

        def keep_commanding():
            while not done.is_set():
                acknowledged = self._command(name, self._chance.choice(_SUBJECTS))
                done.wait(self._chance.uniform(0, 0.03) if acknowledged else 0.2)

        with ThreadPoolExecutor(1) as background:
            commanding = background.submit(keep_commanding)
            try:
                self.fleet.plant.wait(self._chance.uniform(0, PERIOD))
                yield
            finally:
                done.set()
            commanding.result()

    def _command(self, name, subject):
        """Sends a new value, and says whether it was acknowledged."""
        value = self._new_value(subject)
        if subject == "gains":
            path, body = f"/api/units/{self.unit}/tuning", {"tuning": layout.tuning([self.unit], value)}
        else:
            path, body = f"/api/loops/{self.unit}.{subject[0]}", {subject[1]: value}
        sent = self._now()
        status, answer = self.fleet.ask(name, path, body)
        assert status in (200, 409, NEVER_SENT) or status > 500, answer
        acknowledged = status == 200 and answer.get("durable", True)
        outcome = "acknowledged" if acknowledged else "refused" if status in (409, NEVER_SENT) else "unknown"
        self._commands.append(Command(subject, value, sent, self._now(), outcome))
        return acknowledged

    def _new_value(self, subject):
        """Set points stay far from the pv, and steer the output away from its limits."""
        uniform = self._chance.uniform
        if subject == "gains":
            return round(uniform(0.5, 1.0), 6), round(uniform(0.08, 0.12), 6)
        pv, key = subject
        if key == "mode":
            last = next(
                each
                for each in reversed(self._commands)
                if each.subject == subject and each.outcome != "refused"
            )
            return "manual" if last.value == "auto" else "auto"
        mv = next(loop.mv for loop in layout.LOOPS if loop.pv == pv)
        sign = 1 if self._read(f"{mv}_in_force") < uniform(40, 60) else -1
        return round(self._read(pv) + sign * uniform(10, 20), 6)

    def _look(self, without=None):
        """Notes what the owner has, if it was the owner from before the questions until after them."""

        def seen():
            owner, asked = self.fleet.owner(self.unit, without=without), self._now()
            loops = self.fleet.ask(owner.name, "/api/loops").body
            gains = self.fleet.ask(owner.name, f"/api/units/{self.unit}/tuning").body["tuning"]["loops"]
            values = [("gains", (each["kp"], each["ki"])) for each in gains]
            for name, loop in loops.items():
                values += [
                    ((_bare(name), "setpoint"), loop["setpoint"]),
                    ((_bare(name), "mode"), loop["target_mode"]),
                ]
            sightings = [Sighting(*each, asked, self._now()) for each in values]
            return self.fleet.controlled_by(owner.name).get(self.unit) == owner.epoch and sightings

        self._sightings += wait_until(seen, PATIENCE)

    def _wait_for_moves(self):
        seen = set()
        wait_until(lambda: seen.add(self._read("steam_in_force")) or len(seen) > 3, PATIENCE)

    def _read(self, tag):
        return self.fleet.plant.read(f"{self.unit}.{tag}")

    def _report_epoch(self, values):
        """A PLC that checks nothing still shows the highest epoch, so that the service goes on as usual."""
        if values.get("epoch", 0) > self._highest_epoch:
            self._highest_epoch = values["epoch"]
            deliver(self.fleet.plc_port, [write_request("accepted_epoch", values["epoch"])])


_SUBJECTS = ["gains", ("flow", "mode"), *((loop.pv, "setpoint") for loop in layout.LOOPS)]


def _bare(name):
    return name.partition(".")[2]
