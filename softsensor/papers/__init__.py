"""The papers' results, computed again and set beside the published ones."""
