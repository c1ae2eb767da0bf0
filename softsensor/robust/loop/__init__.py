"""A control loop closed on an estimator: analysis, tuning and simulation."""
