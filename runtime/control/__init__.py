"""The control law, the modes and the handshake, with no I/O and no clock."""
