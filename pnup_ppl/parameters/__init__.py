"""From NumPyro distributions to standard variables, and back to the values that f receives."""
