"""Plant stepping, the offline closed loop and the soft plant."""
