"""All that comes before estimation.

``settings`` checks the options, and ``problem`` joins them to the data's layout, with ``regions``,
which reads its ``region_masks`` and ``region_polygons``.
``sample`` makes the first passes over the values: it screens and centres them, with the help of
``short_records``, and builds the weights or has ``learned_weights`` learn them.
"""
