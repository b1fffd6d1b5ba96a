"""Rules for one loop, which several methods share."""
