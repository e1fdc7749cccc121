"""The verb ``fit`` (``fit``), the checks on what it found (``health``), and the matching of other
data to a fit (``new_data``).
"""
