"""Closed-loop simulation under the service's own control law, with no devices."""
