"""The scikit-learn regressors, and the transformers that come from self-optimizing control."""
