"""Computing PI(D) settings. `design.py` is the entry point."""
