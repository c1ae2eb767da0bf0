"""Linear time-invariant systems: connection, the H∞ norm and reduction."""
