"""Hardware-in-the-loop tests: a soft plant and the service as processes, driven by a scenario."""

from loopwright.runtime.client.http import ServiceClient

__all__ = ["ServiceClient"]
