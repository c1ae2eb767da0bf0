"""A simulated column, laboratory and service to try with no set-up."""
