"""Saved results: `contents` says what a file holds, and `netcdf` writes and reads it safely."""
