"""Simulation: closed loops offline, and the soft plant behind real protocol servers.

Names load on first use, because scipy would slow the start of every command.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
