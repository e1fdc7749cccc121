"""Covariances, correlations and tests."""
