"""The linear closed loop in time, from its Laplace transform."""
