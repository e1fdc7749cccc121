"""The verbs ``memory`` and ``travel``: how long anomalies last, and how fast they move.

Each of those two modules opens with its method. They take the same steps:

1. ``study`` checks the options, and ``standardised`` takes the data to anomalies.
2. ``pair_sums`` sums the products of anomalies a lag apart, in bins of time.
3. Those give correlations, from which ``autocorrelation`` finds durations, and ``_motion``
   velocities.
4. ``lines`` fits a straight line through the bins, between a station's steps, and measures noise.
5. ``change_maps`` smooths those changes over the map, and tests them.
6. ``report`` labels the result, and ``findings`` puts it into words.
"""
