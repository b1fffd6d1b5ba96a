"""Stepping a plant model in time, with exact dead time."""
