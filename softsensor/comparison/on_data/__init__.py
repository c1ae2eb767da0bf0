"""Estimators compared on logged plant data."""
