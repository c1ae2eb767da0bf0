"""What can be wrong with readings. ``inspect``, ``fit`` and the running sensor share these checks."""
