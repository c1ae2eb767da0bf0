"""The upper bound on μ, by the method that suits the structure."""
