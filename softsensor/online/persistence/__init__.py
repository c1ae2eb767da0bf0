"""The saved sensor file."""
