"""Plants that move: offline under the runtime's control law, or live behind real protocol servers.

docs/simulate.md, docs/softplant.md and docs/testing.md describe them.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from loopwright.simulator.client import ServiceClient
    from loopwright.simulator.judge import Check
    from loopwright.simulator.offline import Simulation, simulate
    from loopwright.simulator.process import Process
    from loopwright.simulator.rig import Rig
    from loopwright.simulator.scenario import Report, run_scenario
    from loopwright.simulator.softplant.recorder import Write
    from loopwright.simulator.steps import Step
    from loopwright.simulator.trace import Integrals, Trace

__all__ = [
    "Check",
    "Integrals",
    "Process",
    "Report",
    "Rig",
    "ServiceClient",
    "Simulation",
    "Step",
    "Trace",
    "Write",
    "run_scenario",
    "simulate",
]

# Loaded on first use, so that a command which needs one of them does not wait for scipy.
_HOMES = {
    "Check": "judge",
    "Integrals": "trace",
    "Process": "process",
    "Report": "scenario",
    "Rig": "rig",
    "ServiceClient": "client",
    "Simulation": "offline",
    "Step": "steps",
    "Trace": "trace",
    "Write": "softplant.recorder",
    "run_scenario": "scenario",
    "simulate": "offline",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
