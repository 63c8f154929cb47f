"""Calibrations and poses. `readers.read_cameras` turns every kind of file into camera models."""
