"""What each row and column of an export is for."""
