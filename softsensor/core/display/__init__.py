"""Numbers and names as text, plots and progress bars."""
