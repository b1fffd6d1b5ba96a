"""Moves of the mvs that cancel a known cause before it shows: decoupling and feed-forward."""
