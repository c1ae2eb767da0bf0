"""What a user gives a running sensor, on its way to the engine: one row or a table, raw or prepared."""
