"""Tags and laboratory samples on one regular grid."""
