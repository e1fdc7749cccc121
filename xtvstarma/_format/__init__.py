"""A fit as a plain Dataset, which docs/format.md describes.

``writer`` makes it, with ``curve_variables`` and ``labels``. ``reader`` turns it back into the
objects that the verbs run, by the checks in ``parts``, after any ``migrations``. Rain and local
curves list their own variables, in ``_rain/rain_model.py`` and ``_local/departures.py``.
"""
