"""Raw readings become rows, by one set of rules in training, in scheduled runs and live."""
