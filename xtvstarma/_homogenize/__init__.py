"""Steps in single stations, found against the neighbours. ``homogenize`` opens with the method.

``period_means`` averages the record by about a month, and ``annual_phases`` holds the seasons of
those means. ``step_search`` is the search itself: it measures each station against the others with
``contrasts``, and cuts it into segments with ``partition``. ``step_dates`` runs the search, and
takes its steps from periods to days. ``attribution`` is apart from the verb: it warns when steps
could account for a change that a fit shows.
"""
