"""Checks a history of takeovers. It knows the documented rules, and none of the product's code.

Times are seconds on one clock. Tags are raw in frames, and in engineering units in the PLC's record.
"""

import struct
from bisect import bisect_left, bisect_right
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

LONGEST_STEP = 6  # periods: scans go on with a slow device's last reading for 4, and a late one counts as 2
CLOCK_MARGIN = 1.2  # a scan's length is seen here only through its requests
REAL_COUNT = 1e-5  # the resolution of a float32 near 100


class Request(NamedTuple):
    """A write that an instance sent, as its relay decoded it."""

    time: float
    instance: str
    values: dict[str, float]


class Command(NamedTuple):
    """`outcome` is "acknowledged", "refused" or "unknown". The subject is "gains", or (loop, key)."""

    subject: Any
    value: Any
    sent: float
    answered: float
    outcome: str


class Sighting(NamedTuple):
    """What the owner said it had, at some instant between `asked` and `answered`."""

    subject: Any
    value: Any
    asked: float
    answered: float


class Loop(NamedTuple):
    """A PI loop with no proportional action on its set point. `count` is 0 where the mv is a float."""

    pv: str
    mv: str
    count: float = 0.0


@dataclass
class History:
    period: float
    loops: list[Loop]
    sealed: list[str]  # the tags that a seal covers after epoch, heartbeat and ready
    requests: list[Request]
    scans: dict[str, list[float]]  # when each instance read the pvs
    arrivals: list[tuple[float, str, float]]  # the PLC's record of writes: time, tag, value
    time: Any  # and of the truth, with a row at each change of an output:
    signals: dict[str, Any]  # each pv, and each mv in force
    commands: list[Command]
    sightings: list[Sighting]


class Frame(NamedTuple):
    """A sealed set of writes, from the time of the first."""

    time: float
    instance: str
    values: dict[str, float]

    @property
    def epoch(self):
        return int(self.values["epoch"])


@dataclass
class Verdict:
    """Beside the faults, how much there was to check: a history in which nothing happens has none."""

    faults: list[tuple[str, str]] = field(default_factory=list)
    stale_frames: int = 0  # stood whole in the PLC's mailbox after a newer epoch had
    moves: int = 0
    first_moves: dict[tuple[int, str], float] = field(default_factory=dict)  # of an epoch's mv, by its limit

    @property
    def kinds(self):
        return {kind for kind, _ in self.faults}


def seal(values):
    total = 0
    for value in values:
        for byte in struct.pack(">f", value):
            total = (total * 257 + byte + 1) % 8355967
    return total


def covered_by_seal(mailbox, sealed):
    return ["epoch", "heartbeat", "ready", *(sealed if mailbox.get("ready") else ())]


def is_whole(mailbox, sealed):
    covered = covered_by_seal(mailbox, sealed)
    return mailbox.keys() >= {"seal", *covered} and mailbox["seal"] == seal(mailbox[tag] for tag in covered)


def check_history(history):
    return _Trial(history).verdict


class _Trial:
    def __init__(self, history):
        self.history, self.verdict = history, Verdict()
        self.commands = defaultdict(list)
        for command in history.commands:
            if command.outcome != "refused":
                self.commands[command.subject].append(command)
        self.frames = list(self.frames_sent())
        self.by_epoch = defaultdict(list)
        for frame in self.frames:
            self.by_epoch[frame.epoch].append(frame)
        self.arrived, self.newest = {}, [(-np.inf, 0)]
        self.follow_the_mailbox()
        self.check_owners()
        self.check_sightings()
        for loop in history.loops:
            self.check_moves(loop)

    def fault(self, kind, text):
        self.verdict.faults.append((kind, text))

    def frames_sent(self):
        mailboxes, written, sealed = defaultdict(dict), {}, self.history.sealed
        for time, instance, values in sorted(self.history.requests, key=lambda request: request.time):
            mailbox = mailboxes[instance] = mailboxes[instance] | values
            written |= {(instance, tag): time for tag in values}
            if is_whole(mailbox, sealed):
                began = min(written[instance, tag] for tag in covered_by_seal(mailbox, sealed))
                yield Frame(began, instance, mailbox)

    def follow_the_mailbox(self):
        """When each frame first stood whole in the PLC, and so when each epoch began there."""
        counts, mailbox = {loop.mv: loop.count for loop in self.history.loops if loop.count}, {}
        for time, writes in groupby(self.history.arrivals, key=lambda write: write[0]):
            for _, tag, value in writes:
                mailbox[tag] = round(value / counts[tag]) if tag in counts else value
            if is_whole(mailbox, self.history.sealed):
                self.arrived.setdefault((mailbox["epoch"], mailbox["seal"]), time)
                self.verdict.stale_frames += mailbox["epoch"] < self.newest[-1][1]
                if mailbox["epoch"] > self.newest[-1][1]:
                    self.newest.append((time, int(mailbox["epoch"])))

    def check_owners(self):
        for epoch, frames in self.by_epoch.items():
            if len(names := {frame.instance for frame in frames}) > 1:
                self.fault("shared epoch", f"{' and '.join(sorted(names))} both wrote epoch {epoch}")

    def possible(self, subject, start, end):
        """The values that may hold between two times: all but those that an acknowledged command replaced."""
        commands = self.commands[subject]
        settled = max(
            each.sent for each in commands if each.outcome == "acknowledged" and each.answered < start
        )
        return [each.value for each in commands if each.sent <= end and each.answered >= settled]

    def check_sightings(self):
        for subject, value, asked, answered in self.history.sightings:
            if value not in (allowed := self.possible(subject, asked, answered)):
                latest = [each for each in self.history.commands if each.sent < answered]
                sources = [each for each in latest if (each.subject, each.value) == (subject, value)]
                refused = sources and sources[-1].outcome == "refused"
                text = f"at {asked:.3f} s, {subject} is {value}, and not one of {allowed}"
                self.fault("refused command in force" if refused else "lost command", text)

    def check_moves(self, loop):
        offers = defaultdict(list)
        for frame in self.frames:
            if frame.values["ready"]:
                offers[frame.values[loop.mv]].append(frame)
        in_force = self.history.signals[loop.mv]
        for before, row in pairwise([0, *np.flatnonzero(np.diff(in_force)) + 1]):
            since, now, value = self.history.time[before], self.history.time[row], in_force[row]
            epoch = self.newest[bisect_right(self.newest, (now, np.inf)) - 1][1]
            raw = round(value / loop.count) if loop.count else value
            sources = [frame for frame in offers[raw] if frame.time <= now]
            cause = max(sources, key=lambda frame: (frame.epoch, frame.time), default=None)
            what = f"at {now:.3f} s, in epoch {epoch}, {loop.mv} went from {in_force[before]:g} to {value:g}"
            if cause is None:
                self.fault("unsealed write", f"{what}, which no whole frame had offered")
            elif cause.epoch < epoch:
                self.fault("old epoch", f"{what}, as {cause.instance} wrote in epoch {cause.epoch}")
            else:
                limit = self.limit(loop, cause, since, now)
                size = abs(value - in_force[before])
                self.verdict.moves += 1
                self.verdict.first_moves.setdefault((cause.epoch, loop.mv), size / limit)
                if size > limit:
                    self.fault("bump", f"{what}, where {limit:g} is the most that it may move")

    def limit(self, loop, cause, since, now):
        """One scan's action and one count. A frame that was held back or spoilt adds its own scan."""
        between = (frame for frame in self.by_epoch[cause.epoch] if since < frame.time < cause.time)
        lost = [f for f in between if self.arrived.get((f.epoch, f.values["seal"]), np.inf) > now]
        scans = (frame for frame in (*lost, cause) if frame.values["ready"])
        return sum(self.one_scan(loop, frame) for frame in scans) + (loop.count or REAL_COUNT)

    def one_scan(self, loop, frame):
        """ki |error| dt, and kp times what the pv moved between readings. In manual, nothing."""
        history, period = self.history, self.history.period
        reads, frames = history.scans[frame.instance], self.by_epoch[frame.epoch]
        latest = bisect_right(reads, frame.time) - 1
        # On a slow link not every scan gets its frame out, so go back to the last one that did.
        if before := bisect_left(frames, frame.time, key=lambda each: each.time):
            latest = min(latest, bisect_right(reads, frames[before - 1].time))
        # The scan before began no later than its read, which may itself have been late: ask the earlier ones.
        earlier = reversed(reads[max(latest - 6, 0) : max(latest, 0)])
        starts = [read + n * period for n, read in enumerate(earlier)]
        since_any_pause = (each for each in starts if each > starts[0] - LONGEST_STEP * period)
        start = min([frame.time - period, *since_any_pause])
        if "auto" not in self.possible((loop.pv, "mode"), start, frame.time):
            return 0.0
        # A scan whose read is late makes do with the reading before, and leaves the pv's move to the next.
        first, last = bisect_right(history.time, start - period), bisect_right(history.time, frame.time)
        pv = history.signals[loop.pv][max(first - 1, 0) : last + 1]
        setpoints = self.possible((loop.pv, "setpoint"), start, frame.time)
        error = max(np.abs(setpoint - pv).max() for setpoint in setpoints)
        kp, ki = np.abs(self.possible("gains", start, frame.time)).max(axis=0)
        dt = min(CLOCK_MARGIN * (frame.time - start), LONGEST_STEP * period)
        return ki * error * dt + kp * (np.ptp(pv) + REAL_COUNT)
