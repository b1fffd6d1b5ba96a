"""Interaction measures, and the choice of which input controls which output."""
