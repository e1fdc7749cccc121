"""The verbs ``fill`` and ``outliers``. Each of those two modules opens with its method.

Both first look for faults with no model. ``fault_screening`` runs the checks of ``fault_checks``,
``stretch_checks`` and ``gauge_checks`` on each station beside its neighbours (``comparison``).
``fault_runs`` finds the times over which a fault lasts, and ``fault_codes`` holds what was found.

``mending_model`` then chooses a model, or reads a fit's. ``gaussian_mender`` conditions each value
on all the others under that model, a block of time at once (``smoother``), with the precision of
``quadratic_form`` and the solver of ``conditioning``. That gives the fills of ``gap_estimates`` and
the scores of ``value_scores``. Rain has a mender of its own, in ``_rain``.

``calibration`` and ``outage_calibration`` size the fills' intervals by trials on hidden values, and
``extent`` reads the user's limits on what is filled. ``fixed_order`` sorts the stations first.
"""
