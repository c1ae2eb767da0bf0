"""The preparation of a running sensor, whose readings come a table or a moment at a time."""
