"""The classical tuning rules, one module each. `tuning/methods.py` lists them."""
