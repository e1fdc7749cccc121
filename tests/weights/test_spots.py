"""Cells at one spot: a pole's row, a repeated seam, and coordinates that differ by rounding."""

import numpy as np
import pytest
import xarray as xr
from support import AR, close, geodesics, grid, panel

import xtvstarma as tv
from xtvstarma.weights._geodesy import Sites

W = tv.weights


def globe():
    data = grid(np.arange(90.0, -91, -30), np.arange(0.0, 361, 45))
    data[:, [0, -1]] = data[:, [0, -1], :1].values
    data[..., -1] = data[..., 0].values
    return data


@pytest.mark.parametrize(
    ("spacing", "shift", "n_spots"), [(1, 4e-6, 25), (1, 5e-4, 25), (1, 0.01, 50), (1e-4, 4e-6, 50)]
)
def test_the_tolerance_follows_the_spacing(spacing, shift, n_spots):
    lat, lon = 50 + spacing * np.indices((5, 5)).reshape(2, -1)
    spots = Sites(np.r_[lat, lat + shift, np.nan, np.nan], np.r_[lon, lon, 0, 0], list).spots
    assert spots.tolist() == [*(np.arange(50) % n_spots), n_spots, n_spots + 1]


@pytest.mark.parametrize(
    "spec", [W.InverseDistance(), W.Nearest(5), W.NegativeExponential(), W.DistanceBand(5000)]
)
def test_copies_of_cells_leave_the_neighbours_mean_as_it_was(spec):
    cells = globe().stack(cell=["lat", "lon"])
    is_first = (cells.lon == 0) | ((abs(cells.lat) < 90) & (cells.lon < 360))
    distinct = cells[:, is_first.values]
    lagged = globe().tvstarma.weights(spec).values @ cells.values[0]
    close(lagged[is_first], distinct.tvstarma.weights(spec).values @ distinct.values[0])
    close(lagged[:9], lagged[0])


def test_a_pole_learns_from_other_places():
    weights = globe().tvstarma.weights(W.Learned(k=4)).values
    assert np.count_nonzero(weights[0, 1:9]) == 0
    assert np.count_nonzero(weights[0, 9:]) == 4


def test_stations_at_one_spot_are_merged_only_under_inverse_distance():
    lat, lon = np.array([1.0, 1, 2, 4]), np.zeros(4)
    data = panel(4, **AR).assign_coords(lat=("station", lat), lon=("station", lon))
    with pytest.warns(tv.FitWarning, match="'S00', 'S01'.*one spot"):
        weights = data.tvstarma.weights().values
    inverse = 1 / geodesics(lat[1:], lon[1:])[0]
    inverse /= inverse.sum(axis=1, keepdims=True)
    close(weights, inverse[[0, 0, 1, 2]][:, [0, 0, 1, 2]] * [0.5, 0.5, 1, 1])
    assert data.tvstarma.weights(W.Nearest(1))[0, 1] == 1


def test_files_whose_latitudes_differ_by_rounding_are_named():
    data = grid(np.arange(50.0, 54), np.arange(5.0, 9))
    later = data[150:].assign_coords(lat=data.lat + 4e-6)
    joined = xr.concat([data[:150], later], "time", join="outer")
    with pytest.warns(tv.FitWarning, match="one spot.*join='override'"):
        weights = joined.tvstarma.weights().values.reshape(4, 2, 4, 4, 2, 4)
    close(weights[:, 0].sum(axis=3).reshape(16, 16), data.tvstarma.weights().values, 1e-5)


@pytest.mark.parametrize("options", [{}, {"local": True}, {"method": "likelihood"}])
def test_a_global_grid_fits(options):
    fit = globe().tvstarma.fit(J=0, **options)
    close(fit.phi.mean([x for x in fit.phi.dims if x != "space_lag"]), [0.5, 0], 0.06)
    poles = fit.tvstarma.forecast(2).forecast[:, 0]
    close(poles - poles[:, 0], 0)
