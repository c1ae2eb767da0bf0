"""Three Gaussian processes that learn from each laboratory result, and their weighted mean."""
