"""Following a description, from a table's cells to its signals."""
