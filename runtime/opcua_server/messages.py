"""The messages between the service and its OPC UA server process, over the child's standard streams.

The service sends pickles: one ServerPlan, then StateUpdates. The child sends lines of JSON, because it
faces the network and unpickling its output could run code:

    {"shown": true}                         the last update is being served
    {"failed": reason}                      before it exits
    {"warning": text}                       for the service's log
    {"write": ticket, "who": name, "until": time.monotonic(), "commands": [[unit, loop, {...}]]}
"""

import pickle
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple, Self

import numpy as np

from loopwright.config import Unit
from loopwright.config.site.opcua_server import OpcuaServer
from loopwright.runtime.control.arrays import Mask
from loopwright.runtime.status import Snapshot
from loopwright.runtime.unit import UnitRuntime

Outcome = Literal[
    "applied", "applied unstored", "invalid", "refused", "standby", "unstored", "late", "failed"
]


class Scale(NamedTuple):
    unit: str
    range: tuple[float, float] | None


class LoopLayout(NamedTuple):
    name: str
    mv: str
    pv_scale: Scale
    mv_scale: Scale


def layout_of(unit: Unit) -> tuple[LoopLayout, ...]:
    """Return what the nodes are built from. If it changes, the server must be restarted."""
    tags, layout = unit.site.tags, []
    for name, mv in unit.tuning.pairing.items():
        loop = unit.loops[name]
        pv_scale = Scale(tags[name].unit, tags[name].range or loop.setpoint_limits)
        layout.append(LoopLayout(name, mv, pv_scale, Scale(tags[mv].unit, tags[mv].range or loop.limits)))
    return tuple(layout)


@dataclass(frozen=True)
class ServerPlan:
    """The settings of one server, and the layout of the units that share it."""

    settings: OpcuaServer
    state_dir: Path
    units: dict[str, tuple[LoopLayout, ...]]


@dataclass(frozen=True, eq=False)
class UnitState:
    loops: Snapshot
    in_alarm: Mask
    alarms: int
    scanning: bool
    standby: bool
    time: float  # by the wall clock, for timestamps

    @classmethod
    def of(cls, runtime: UnitRuntime) -> Self:
        scanner, alarms = runtime.scanner, runtime.alarms.standing
        position = scanner.controller.settings.position
        in_alarm = np.zeros(len(position), bool)
        in_alarm[[position[alarm.subject] for alarm in alarms if alarm.subject in position]] = True
        return cls(
            Snapshot.of(scanner), in_alarm, len(alarms), scanner.healthy, scanner.standing_by, time.time()
        )


@dataclass(frozen=True, eq=False)
class StateUpdate:
    """The units' state. The results of writes travel with it, so that a read after a write shows them."""

    units: dict[str, UnitState]
    answers: dict[int, list[Outcome]] = field(default_factory=dict)  # by ticket
    sent: float = field(default_factory=time.monotonic)  # all processes share this clock


def packed(message: ServerPlan | StateUpdate) -> bytes:
    return pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
