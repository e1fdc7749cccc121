"""How values are observed, apart from the model that moves them.

``observation`` links the model's field z to the values. ``forecaster`` and ``mender`` are what the
verbs ask of a model. Each has one implementation beside its verbs, and one for rain.
``seasons`` finds the times of a record that are like a given one.
"""
