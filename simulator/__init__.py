"""Plants that move: offline under the runtime's control law, or live behind real protocol servers.

docs/simulate.md, docs/softplant.md and docs/testing.md describe them.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from loopwright.runtime.client.http import ServiceClient
    from loopwright.simulator.offline.simulation import Simulation, simulate
    from loopwright.simulator.offline.steps import Step
    from loopwright.simulator.process.continuous import Process
    from loopwright.simulator.scenarios.expectations import Check
    from loopwright.simulator.scenarios.rig import Rig
    from loopwright.simulator.scenarios.runner import Report, run_scenario
    from loopwright.simulator.softplant.recorder import Write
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
    "Check": "simulator.scenarios.expectations",
    "Integrals": "simulator.trace",
    "Process": "simulator.process.continuous",
    "Report": "simulator.scenarios.runner",
    "Rig": "simulator.scenarios.rig",
    "ServiceClient": "runtime.client.http",
    "Simulation": "simulator.offline.simulation",
    "Step": "simulator.offline.steps",
    "Trace": "simulator.trace",
    "Write": "simulator.softplant.recorder",
    "run_scenario": "simulator.scenarios.runner",
    "simulate": "simulator.offline.simulation",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"loopwright.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
