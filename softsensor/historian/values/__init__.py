"""Cells as numbers or states, with their quality."""
