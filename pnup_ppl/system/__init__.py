"""From what the user typed to a checked problem that a solver can compile."""
