"""The ``.tvstarma`` accessor. It forwards, and holds nothing but the object."""

from __future__ import annotations

import xarray as xr

from ._analysis import stations
from ._fitting import fit, regressors
from ._forwarding import Wrapper, forward


@xr.register_dataset_accessor("tvstarma")
@xr.register_dataarray_accessor("tvstarma")
class Accessor(Wrapper):
    """The verbs of ``ds.tvstarma``, on data and on fits.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> isinstance(tv.datasets.irish_wind().tvstarma, tv.Accessor)
    True
    """

    fit = forward(fit.fit)
    regressors = forward(regressors.regressors)
    weights = forward(stations.weights)
    stations = forward(stations.stations)
