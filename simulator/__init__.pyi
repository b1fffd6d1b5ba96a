from .offline.simulation import Simulation as Simulation, simulate as simulate
from .offline.steps import Step as Step
from .process.continuous import Process as Process
from .scenarios import ServiceClient as ServiceClient
from .scenarios.expectations import Check as Check
from .scenarios.rig import Rig as Rig
from .scenarios.runner import Report as Report, run_scenario as run_scenario
from .softplant.recorder import Write as Write
from .trace import Integrals as Integrals, Trace as Trace
