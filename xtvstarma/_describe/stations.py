"""The stations and their weight matrices, as labelled objects."""

from __future__ import annotations

import contextlib
from collections.abc import Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
import xarray as xr

from .._blocks import split
from .._format.parts import is_fit
from .._format.reader import SavedFit
from .._numerics.checks import InputError, internal_fit, whole_number
from .._panel.labelling import described, free_names
from .._panel.panel import Data, read_sites
from .._panel.stations import Stations
from .._prepare.problem import open_problem, weight_items
from .._prepare.sample import build_network, prepare, screen_once
from .._prepare.settings import MODEL_OPTIONS, Settings
from ..weights._specs import DEFAULT, need_data

if TYPE_CHECKING:
    import geopandas

_DENSE_STATIONS = 4096


def stations(
    data: Data, *, lat: Hashable | None = None, lon: Hashable | None = None
) -> geopandas.GeoDataFrame:
    """The stations, or a grid's cells, as points.

    Parameters
    ----------
    lat, lon : str, optional
        Names, where they cannot be found.

    Returns
    -------
    geopandas.GeoDataFrame
        One row for each station, indexed by id, with its coordinates as columns, in EPSG:4326.
        On a fit it also has ``sigma2`` and ``used``.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> tv.datasets.irish_wind().tvstarma.stations().loc["DUB", "station_name"]
    'Dublin'
    """
    import geopandas

    saved = SavedFit(data) if is_fit(data) else None
    found = saved.stations if saved else read_sites(data, lat=lat, lon=lon)
    table = {name: found.flat(v).copy() for name, v in found.coords.items() if v.ndim}
    for name in ("sigma2", "used"):
        if saved and name in data:
            table[name] = saved.whole(name, *saved.station_dims).values.flatten()
    east, north = np.where(found.sites.known, [found.sites.east, found.sites.lat], np.nan)
    points = geopandas.points_from_xy(east, north, crs=4326)
    index = table.pop(found.dims[0]) if found.has_ids else None
    table.pop("geometry", None)
    frame = geopandas.GeoDataFrame(table, geometry=points, index=index)
    return frame.rename_axis(found.dims[0] if found.has_ids else "station")


def _dense_rows(rows: scipy.sparse.csr_array) -> np.ndarray:
    return rows.toarray()


def _labelled(matrix: scipy.sparse.csr_array, keep: np.ndarray, found: Stations) -> xr.DataArray:
    n, links = len(found), matrix.tocoo()
    matrix = scipy.sparse.csr_array((links.data, (keep[links.row], keep[links.col])), shape=(n, n))
    if n <= _DENSE_STATIONS:
        values = matrix.toarray()
    else:
        import dask
        import dask.array as da

        step = max(1, _DENSE_STATIONS**2 // n)
        strips = [matrix[i : i + step] for i in range(0, n, step)]
        values = da.concatenate(
            [
                da.from_delayed(dask.delayed(_dense_rows, pure=True)(s), s.shape, float)
                for s in strips
            ]
        )
    dim = free_names([found.flat_dim], ["neighbor", "weight"])[found.flat_dim]
    coords = {dim: found.labels.copy(), "neighbor": found.labels.copy()}
    return xr.DataArray(values, coords, (dim, "neighbor"), "weight", described("spatial weight"))


def weights(
    data: Data, spec: Any = None, var: Hashable | None = None, *, space_lag: int = 1, **options: Any
) -> xr.DataArray:
    """A spatial weight matrix with its labels, which `fit` accepts back.

    Parameters
    ----------
    spec : spec, optional
        From `xtvstarma.weights`. By default the one that `fit` uses or, on a fit, its own matrix.
    var : str, optional
        The variable whose empty stations are to get zero rows and columns, and from which
        ``Learned`` learns. If none is named and several could be meant, all stations count.
    space_lag : int
        Which matrix of a fit, or of a list of specs.
    **options
        ``transform``, ``center``, ``trend`` and ``standardize``, for ``Learned``; ``time``,
        ``lat`` and ``lon``. See `fit`.

    Returns
    -------
    xarray.DataArray
        On (station, neighbor). Beyond 4,096 stations it is lazy, and held sparsely until computed.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> w = tv.datasets.irish_wind().tvstarma.weights(tv.weights.Nearest(4))
    >>> float(w.sel(station="DUB", neighbor="MUL"))
    0.25
    """
    return _labelled(*sparse_weights(data, spec, var, space_lag, options))


def sparse_weights(
    data: Data, spec: Any, var: Hashable | None, space_lag: int, options: dict[str, Any]
) -> tuple[scipy.sparse.csr_array, np.ndarray, Stations]:
    """The matrix over the stations in use, their numbers, and all the stations."""
    settings = Settings.from_options(var, options, (*MODEL_OPTIONS, "weights"))
    settings = replace(settings, weights=DEFAULT if spec is None else spec)
    if is_fit(data):
        saved = SavedFit(data)
        found, keep = saved.stations, saved.keep
        network = saved.network if spec is None else None
    elif var is not None or need_data(settings.items):
        problem, sources = open_problem(data, settings)
        sample = prepare(problem, split(sources))
        found, keep, network = problem.layout.stations, sample.anomalies.keep, sample.network
    else:
        found, keep = _stations_in_use(data, settings)
        network = None
    if network is None:
        if need_data(settings.items):
            raise InputError(f"{spec!r} needs the data: call weights on it, not on a fit.")
        network = build_network(weight_items(settings, found), found, keep)
    if whole_number("space_lag", space_lag, 1) > len(network):
        raise InputError(f"space_lag={space_lag} has no matrix; there are {len(network)}.")
    return network.matrices[space_lag - 1], keep, found


def _stations_in_use(data: Data, settings: Settings) -> tuple[Stations, np.ndarray]:
    """Those that a fit would keep or, where the data would not make a fit, all of them."""
    with contextlib.suppress(InputError), internal_fit(trial=True):
        problem, sources = open_problem(data, settings)
        return problem.layout.stations, screen_once(problem, split(sources)).anomalies.keep
    found = read_sites(data, time=settings.time, lat=settings.lat, lon=settings.lon)
    return found, np.arange(len(found))
