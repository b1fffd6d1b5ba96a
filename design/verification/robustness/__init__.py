"""Robustness: margins, scan period limits and worst cases. `verify` leaves these out, to stay fast."""
