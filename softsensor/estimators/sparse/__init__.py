"""A few tags out of many: their choice, and a linear estimator on them."""
