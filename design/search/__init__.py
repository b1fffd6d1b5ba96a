"""Turns a method's knob until its tuning is stable and within the limits."""
