"""The plant file: a process model made of transfer functions with dead time."""
