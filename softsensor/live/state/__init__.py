"""What the service keeps through a restart."""
