"""The estimators and transformers that come from self-optimizing control."""
