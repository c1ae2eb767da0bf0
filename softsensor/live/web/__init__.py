"""The page for the engineer, with the health check and the metrics."""
