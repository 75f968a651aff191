"""The independent choices that make a filter: process, linearisation, calibration and stepping."""
