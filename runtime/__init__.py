"""The service that runs the loops."""
