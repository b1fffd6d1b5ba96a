"""Whether a tuning is stable, and how robust it is."""
