"""Results as text, plots and ArviZ data. Heavy libraries are imported on first use."""
