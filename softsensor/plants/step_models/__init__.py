"""Plant models from step tests: tables of gains and time constants, and step-response coefficients."""
