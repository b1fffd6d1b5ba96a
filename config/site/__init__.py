"""The site file: the devices, tags and loops of one process unit, and how it is served."""
