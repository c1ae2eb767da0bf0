"""Nonlinear distillation columns."""
