"""The scan: read the devices, step the controller, write the outputs."""
