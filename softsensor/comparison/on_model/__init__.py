"""Estimators and sensor sets compared on a plant model."""
