"""Each kind of file as a table of cells: text, workbooks, JSON, Parquet and DataFrames."""
