"""What a fit says of itself must agree with its data, and with its other verbs."""

import numpy as np
import pytest
import scipy.signal
import xarray as xr
from support import grid, panel, series

import xtvstarma as tv


def words(fit):
    return " ".join(str(fit.tvstarma.summary()).split())


@pytest.mark.filterwarnings("ignore:This change may come from the stations")
def test_a_station_that_changes_alone_is_counted_alike_everywhere():
    z = panel(30, 2000, phi=0.3, correlation_km=800)
    for t in range(1000, 2000):
        z.values[t, 7] += 0.5 * z.values[t - 1, 7]
    fit = z.tvstarma.fit(local=True)
    maps = fit.tvstarma.maps().sel(term="persistence")
    assert np.flatnonzero(maps.alone).tolist() == [7]
    assert not maps.significant.any()
    assert "marks 1 of 30 stations as alone" in words(fit)
    (ax,) = fit.tvstarma.plot.maps(variables="change")
    assert "crossed: 1 changing alone" in " ".join(ax.get_xlabel().split())
    assert [len(x.get_offsets()) for x in ax.collections if x.get_gid() == "alone"] == [1]


@pytest.mark.parametrize("years", [8, 65])
def test_the_spectrum_does_not_turn_the_seasons_into_slow_swings(years):
    z = np.random.default_rng(0).standard_normal((12 * years - 2, 3))
    for t in range(1, len(z)):
        z[t] += (0.5 + 0.35 * np.cos(2 * np.pi * t / 12)) * z[t - 1]
    data = series(z, xr.date_range("1950", periods=len(z), freq="MS"))
    ax = data.tvstarma.fit(cycles="year", weights=[], J=0).tvstarma.plot.spectrum()
    slowest = np.asarray(ax.collections[0].get_array())[0]
    if years == 8:
        assert len(slowest) == len(z)
    else:
        np.testing.assert_allclose(slowest, slowest[0])
        assert ax.get_title("left").endswith("in October")


@pytest.mark.filterwarnings("ignore:The anomalies still hold")
def test_an_explosive_fit_advises_only_what_was_not_done():
    z = scipy.signal.lfilter([1], [1, 1.02], np.random.default_rng(0).normal(size=(400, 3)), axis=0)
    data = series(z, xr.date_range("2001", periods=400))
    with pytest.warns(tv.FitWarning, match="could remove the trend, or remove the seasons, or"):
        data.tvstarma.fit(J=0)
    with pytest.warns(tv.FitWarning, match="You could difference the data"):
        data.tvstarma.fit(J=0, trend=True, center="seasonal")


@pytest.mark.filterwarnings("ignore:The anomalies still hold")
def test_the_cells_of_a_grid_are_not_said_to_have_moved():
    data = grid(50.0 + np.arange(4), 5.0 + np.arange(5), 1500)
    data[1000:] += np.random.default_rng(1).normal(0, 3, data.shape[1:])
    fit = data.tvstarma.fit(method="likelihood")
    with pytest.warns(tv.FitWarning, match="how the grid was made"):
        assert "after a move" not in words(fit)
