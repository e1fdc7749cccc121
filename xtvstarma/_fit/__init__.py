"""The verb ``fit`` (``fit``), and the checks on what it found (``health``, ``false_memory``).

Other data is matched to a fit in ``new_data``, and its results get their labels in ``own_labels``.
"""
