"""Regression on latent variables: PCR and PLS."""
