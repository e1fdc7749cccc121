"""Dates on any calendar, and the regular axis through them."""
