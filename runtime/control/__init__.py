"""The control law, the modes and the handshake, with no I/O and no clock."""

from loopwright.runtime.control.commands import Command, Intent
from loopwright.runtime.control.controller import Controller, Measurements
from loopwright.runtime.control.modes import Mode

__all__ = ["Command", "Controller", "Intent", "Measurements", "Mode"]
