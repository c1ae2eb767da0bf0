"""Bayesian finite impulse response models."""
