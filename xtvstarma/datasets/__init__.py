"""Data that ships with the package. NOTICE.md, beside this file, gives its credit and terms."""

from __future__ import annotations

from importlib import resources

import xarray as xr

__all__ = ["irish_wind"]


def irish_wind() -> xr.Dataset:
    """Daily mean wind speed at 12 Irish stations, 1961–1978, in knots, with no gaps.

    The data is from Haslett and Raftery (1989), *Applied Statistics* 38, 1–50. The licence of
    xtvstarma does not cover it.

    Returns
    -------
    xarray.Dataset
        ``wind_speed`` on (station, time).

    Examples
    --------
    >>> import xtvstarma as tv
    >>> dict(tv.datasets.irish_wind().sizes)
    {'station': 12, 'time': 6574}
    """
    with resources.as_file(resources.files(__name__) / "irish_wind.nc") as path:
        return xr.load_dataset(path, engine="netcdf4")
