"""The file that describes a live service."""
