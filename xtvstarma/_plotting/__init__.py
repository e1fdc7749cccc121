"""Figures. Matplotlib is imported on use."""
