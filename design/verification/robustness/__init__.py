"""How much may change before a stable tuning fails. `verify` leaves these out, to stay quick."""
