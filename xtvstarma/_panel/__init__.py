"""From a user's xarray object to a plain (time, station) array, and back to a labelled result.

In: ``panel`` reads a variable into a ``Panel`` and its ``Layout``. ``discovery`` finds which
variables are meant, ``stations`` reads and matches the stations, and ``timeaxis`` lays the times on
regular steps, with ``clocks`` and ``time_steps``. ``covariates`` aligns other variables with a
panel. ``cf`` has the rules of the CF conventions.

The values: ``census`` sums each station's, and ``screening`` judges them by those sums and by
``fill_codes``. ``amounts`` recognises quantities such as rain, and ``packed_zeros`` mends their
zeros. ``centring`` and ``scaling`` lead to the model's scale.

Out: ``labelling`` puts arrays on the user's coordinates. ``finishing`` is each verb's last step,
which passes on the data's metadata by ``inheritance`` and makes the result ``saveable``.
"""
