"""Calibration designs and simulated plant histories."""
