"""The verb ``regressors``: the paper's Ψ as a lazy, labelled array. Fitting never builds it."""

from __future__ import annotations

import functools
from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from .._blocks import Block, split
from .._format.labels import basis_coords, by_part, lag_coords
from .._model.model import spread
from .._model.terms import Terms
from .._panel.labelling import STATION, TIME, described, labelled
from .._panel.panel import Data
from .._panel.scaling import require_invertible
from .._prepare.problem import open_problem
from .._prepare.sample import Sample, prepare
from .._prepare.settings import Settings

UNUSED_OPTIONS = ("ma", "local", "regions", "method", "penalty", "errors", "exog", "progress")
_CHUNK_CELLS = 2**23


def _block_columns(terms: Terms, n_stations: int, sample: Sample, block: Block) -> np.ndarray:
    """X(t) as (time, station, time lag, space lag)."""
    anomalies = sample.anomalies
    tiles = anomalies.lagged_tiles(block, terms, sample.network, sample.filler)
    columns = np.concatenate([np.array(tile.columns()) for _, tile, _ in tiles], axis=2)
    columns[:, :, : max(terms.p - block.start, 0)] = np.nan
    _, table = by_part(terms, spread(columns.mT, anomalies.keep, n_stations))["phi"]
    return table.transpose(2, 3, 0, 1)


def regressors(data: Data, var: Hashable | None = None, **options: Any) -> xr.DataArray:
    """The paper's design matrix Ψ for an AR model, which is computed only when it is asked for.

    The data is read at once, as `fit` reads it, for the centring and the weights.

    Parameters
    ----------
    var : str, optional
    **options
        ``ar``, ``weights``, ``basis``, ``J``, ``period``, ``transform``, ``center``, ``trend``,
        ``standardize``, ``time``, ``lat`` and ``lon``, as in `fit`.

    Returns
    -------
    xarray.DataArray
        ψ_jk(t/T) · W(l) z(t − s) on (time, station, time_lag, space_lag, basis), backed by dask.
        It is NaN for terms not in the model and where lags reach before the start. Gaps in z are
        filled from the neighbours.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> tv.datasets.irish_wind().tvstarma.regressors(J=2).shape
    (6574, 12, 1, 2, 4)
    """
    import dask.array as da

    problem, sources = open_problem(data, Settings.from_options(var, options, UNUSED_OPTIONS))
    require_invertible(problem.settings.transform)
    layout, terms, basis = problem.layout, problem.terms, problem.make_basis()
    blocks: Any = split(sources, lazy=True)
    n, lags = len(layout.stations), lag_coords(terms)
    kernel = functools.partial(_block_columns, terms, n)
    parts = blocks.defer(kernel, prepare(problem, split(sources)), terms.p)
    columns = blocks.array(parts, n, *(len(coord) for coord in lags.values()))
    functions = max(1, _CHUNK_CELLS // int(np.prod(columns.chunksize)))
    wavelets = da.from_array(basis.wavelets.T, chunks=(columns.chunks[0], functions))
    psi = columns[..., None] * wavelets[:, None, None, None, :]
    variable = ((TIME, STATION, *lags, "basis"), psi, described("regressor"))
    return labelled(layout, {"regressors": variable}, lags | basis_coords(basis, layout)).regressors
