"""The reports of comparisons on a plant model."""
