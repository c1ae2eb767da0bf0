"""A saved sensor run over one export after another, as ``softsensor predict`` does it."""
