"""The velocity of anomalies from their lagged correlations, for ``travel`` and ``weights.Upwind``.

``partners`` chooses the pairs of stations to correlate, from a ``lagged_sample`` of the data.
``moving_field`` fits the velocity to those correlations, and opens with the model. ``compass`` has
the geometry of vectors on the sphere.
"""
