"""``softsensor live demo``: the real service, against a simulated column behind a real OPC UA server."""
