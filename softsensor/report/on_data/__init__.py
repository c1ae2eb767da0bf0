"""The report of a comparison on logged data."""
