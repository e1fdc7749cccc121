"""The verbs that describe a fit, each in the module of its name.

``responses`` has ``stability``, ``spectrum`` and ``impulse_response``, with the arithmetic of
``spectra``. ``stations`` also has ``weights``. ``findings`` writes the sentences of ``summary``.
"""
