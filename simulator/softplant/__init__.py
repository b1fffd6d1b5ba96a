"""The soft plant: a process and its PLCs (`model`, with no I/O and no clock) behind real servers."""
