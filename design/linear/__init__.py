"""Linear systems with dead time: frequency responses, sampling, and closing a loop."""
