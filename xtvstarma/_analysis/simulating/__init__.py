"""Synthetic data from a model that the user specifies."""
