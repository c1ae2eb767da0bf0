"""How a table writes its numbers, times and quality: settled from the cells, or checked against them."""
