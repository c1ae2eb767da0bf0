"""Sensor validation: checks on each reading, and the status they lead to."""
