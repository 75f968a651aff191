"""Questions that take further solves: expectations, probabilities and sensitivities."""
