"""Filling gaps, and finding bad values."""
