"""Results as text, plots, ArviZ and xarray data, and files. Heavy libraries load on first use."""
