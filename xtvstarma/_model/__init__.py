"""The model, z(t) = Σ φ(t) W z(t − s) + Σ θ(t) W e(t − s) + β(t)′x(t) + e(t), on plain arrays.

What it is made of: ``terms`` lists the lags, and ``curves`` holds their coefficients over time. A
curve is a sum of the functions in ``basis``, which come from ``wavelets`` and ``cycles``.
``shocks`` is the covariance of e between stations. ``model`` bundles the parts of a fitted model.

From shocks to values: ``dynamics`` runs the model forward, and measures its stability.

From values to shocks: ``anomalies`` puts raw blocks on the model's scale. ``lagged_tiles`` forms
the regressors where they are only lagged data, and ``filters`` runs the recursion that MA terms and
gaps need. ``predictor`` drives either one over the blocks, to gather ``moments`` for the estimators
or ``residuals`` for the result. ``folds`` cuts the times for cross-validation.

``shock_estimation`` fits the shocks' covariance, with the help of ``station_order`` and
``neighbour_correlations``.
"""
