"""Synthetic data from a model that the user specifies, for experiments and tests.

``simulation`` draws a time-varying STARMA process, and ``gneiting_field`` a Gaussian field that is
not one. Paths from a *fitted* model are drawn in ``_forecast``.
"""
