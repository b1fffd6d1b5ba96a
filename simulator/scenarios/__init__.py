"""Hardware-in-the-loop tests: a soft plant and the service as processes, driven by a scenario."""
