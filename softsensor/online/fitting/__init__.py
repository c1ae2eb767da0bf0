"""From training rows to a sensor that is ready to run."""
