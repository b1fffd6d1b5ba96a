"""What remains of the interaction once a pairing is chosen, and what to do about it."""
