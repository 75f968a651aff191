"""Running one function over many nodes."""
