"""Steps in single stations, found against the neighbours. ``homogenize`` opens with the method.

``period_means`` averages the record by about a month, and ``annual_phases`` holds the seasons of
those means. ``step_search`` is the search itself. It starts from ``pair_votes``, measures each
station against the others with ``contrasts`` and ``noise_inflation``, cuts it into segments with
``partition``, and thins the steps with ``joint_errors``. ``step_dates`` runs the search without
``twins``, and takes its steps from periods to days. ``known_steps`` reads the dates that a user
gives, ``reference_level`` turns steps into adjustments, and ``cautions`` has the warnings.

``timing`` finds changes in how late a station runs. ``station_changes`` gives both kinds of change
to other verbs, and ``attribution`` warns when they could account for a change that a fit shows.
"""
