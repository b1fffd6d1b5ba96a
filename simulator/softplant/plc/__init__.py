"""The soft plant's PLC program, with no I/O and no clock."""
