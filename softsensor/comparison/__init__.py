"""Scores estimators side by side."""
