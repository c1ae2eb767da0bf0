"""What laboratory results teach a running sensor: its bias and its interval."""
