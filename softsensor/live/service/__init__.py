"""The running service. Start at ``cycle``: it reads the plant, steps each ``block`` and writes."""
