"""The control core: the PID law, its modes and its limits, with no I/O and no clock.

`Controller.step` runs one scan. On its way to an mv, a pv passes through these modules in order:

- ``modes``: which loops are in auto, and ride-through of bad samples
- ``inputs``: the pv filter and the set-point ramp
- ``law``: the PID increments, cross terms and feed-forward
- ``anti_windup``: limits, back-calculation, clamping and bumpless transfer
- ``readback``: whether the actuator follows the output
"""

from loopwright.runtime.control.commands import Command, Intent
from loopwright.runtime.control.controller import Controller, Measurements
from loopwright.runtime.control.modes import Mode

__all__ = ["Command", "Controller", "Intent", "Measurements", "Mode"]
