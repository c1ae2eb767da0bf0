"""The running service. ``cycle`` is the place to start: it reads the plant, steps each ``block`` and writes."""
