"""Curves that vary with place, for ``fit(local=True)``. ``localise`` opens with the method.

``station_sums`` gathers each station's normal equations, and ``field_solver`` turns them into maps,
with the smooth patterns and priors of ``field_priors`` and the random effects of ``own_effects``.
``oscillations`` keeps the result stable. ``departures`` holds it, and its part of a saved fit.
"""
