"""Tools that know nothing of xarray or of any one verb.

Statistics: ``robust`` summaries, ``quantiles``, ``thresholds`` for outliers, ``slow_noise`` in
scores, and the ``harmonics`` of a cycle. Arrays: ``linear_algebra``, the nearest ``neighbours``, a
model's weight matrices as a ``network``, and the compiled ``kernels`` with their ``buffers``.
Housekeeping: ``checks`` of arguments, the ``machine``'s cores and memory, and a ``progress`` bar.
"""
