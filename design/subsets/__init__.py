"""Which signals to use, where a plant has more inputs than outputs or the reverse."""
