"""Moments, autocorrelation, and the estimate of a missing reading from the others."""
