"""Interaction, pairing, tuning and verification."""
