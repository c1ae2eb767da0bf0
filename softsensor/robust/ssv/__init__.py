"""The structured singular value μ: its bounds, and its peaks over frequency."""
