"""Detection: what each row and column of an export is for, written down as a description."""
