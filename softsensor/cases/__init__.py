"""Column A's presets, and a user's own study file."""
