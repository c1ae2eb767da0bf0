"""A study: one plant with all that a comparison needs, and its file."""
