import matplotlib.pyplot as plt
import numpy as np
import pytest
import weather
import xarray as xr
from matplotlib.quiver import Quiver
from support import close, geodesics

import xtvstarma as tv

PLAIN = {"station_steps": None}


@pytest.fixture(scope="module")
def slowing():
    data, truth = weather.travelling(1, 480, -360, n=80, n_times=5000, slowing=168)
    return data, truth, data.tvstarma.travel(**PLAIN)


def velocity(found):
    return (found.eastward + 1j * found.northward).values


def test_travelling_weather_gives_its_velocity_and_its_slowing(slowing):
    _, truth, found = slowing
    assert np.sqrt(np.mean(abs(velocity(found) - truth) ** 2)) < 35
    assert (abs(found.eastward - truth.real) < 1.96 * found.eastward_se).mean() > 0.9
    close(found.direction.median(), np.degrees(np.arctan2(480, -360)), 3)
    close(found.network_change, -168, 30)
    assert found.significant.mean() > 0.8
    assert "south-east" in str(found.tvstarma.summary())


def test_a_region_has_its_stations_mean_velocity(slowing):
    data, _, each = slowing
    found = data.tvstarma.travel(regions=data.lon > -100, **PLAIN)
    close(found.eastward, each.eastward.groupby(each.lon > -100).mean(), 1e-6)
    close(found.speed_change, -168, 60)
    with pytest.raises(ValueError, match="by region"):
        found.tvstarma.plot.travel()


def test_a_fine_grid_follows_narrow_anomalies_over_ten_cells():
    data, speed = weather.travelling_grid(0, 10, size=24, n_times=800, km=150)
    found = data.tvstarma.travel().isel(lat=slice(4, -4))
    assert np.sqrt(np.mean(abs(velocity(found) / speed - 1) ** 2)) < 0.1
    arrows = found.tvstarma.plot.travel(change=False)[0].findobj(Quiver)[0]
    close(np.median(arrows.V / arrows.U), 0, 0.05)
    plt.close("all")


def test_a_large_network_is_interpolated_between_its_anchors(slowing, monkeypatch):
    data, truth, _ = slowing
    monkeypatch.setattr("xtvstarma._motion.partners._MOST_ANCHORS", 40)
    found = data.tvstarma.travel(**PLAIN)
    assert np.sqrt(np.mean(abs(velocity(found) - truth) ** 2)) < 50


def test_weather_that_crosses_the_pole_and_the_date_line():
    axes = np.arange(90.0, 71, -3), np.arange(0.0, 360, 20)
    lat, lon = (x.ravel() for x in np.meshgrid(*axes, indexing="ij"))
    place = weather.KM_PER_DEGREE * (90 - lat) * np.exp(1j * np.radians(lon))
    steps = np.tile([400.0, 0], (1500, 1))
    z = weather.moving_waves(place.real, place.imag, steps, np.random.default_rng(0))
    z[:, lat == 90] = z[:, :1]
    coords = {"time": xr.date_range("2000", periods=1500), "lat": axes[0], "lon": axes[1]}
    found = xr.DataArray(z.reshape(1500, -1, 18), coords).tvstarma.travel()
    # Away from the pole is south, and to the left of that is east.
    truth = -400j * np.exp(-1j * np.radians(lon))
    assert abs(velocity(found).ravel() - truth).max() < 60


def test_short_steps_are_followed_over_a_longer_lag():
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform(-3, 3, (2, 30))
    places = weather.KM_PER_DEGREE * np.array([lon, lat])
    z = weather.moving_waves(
        *places, np.tile([15.0, 0], (3000, 1)), rng, 300, 1.5, noise=0.1, kept=0.98
    )
    with pytest.warns(tv.FitWarning, match="changes are NaN"):
        found = weather.stations(z, lat, lon, freq="h").tvstarma.travel(**PLAIN)
    assert found.lag > 1
    assert found.speed.units == "km hour-1"
    close(found.eastward.median(), 15, 2)


@pytest.mark.parametrize("reason", ["on a line", "not correlated", "under 4 other"])
def test_what_cannot_show_a_velocity_is_nan(reason, slowing):
    data = slowing[0][:1000]
    if reason == "on a line":
        data = data.assign_coords(lat=0 * data.lat)
    elif reason == "not correlated":
        data = data.copy(
            data=weather.carried(np.random.default_rng(0).standard_normal(data.shape), 0.7)
        )
    else:
        data = data[:, :3]
    with pytest.warns(tv.FitWarning, match=reason):
        found = data.tvstarma.travel(**PLAIN)
    assert found.speed.isnull().all()
    assert found.direction.isnull().all()
    assert not found.significant.any()


def test_upwind_weights_are_inverse_distances_from_the_upwind_point(slowing):
    import pyproj

    data = slowing[0][:50]
    found = data.tvstarma.weights(tv.weights.Upwind(5, (300, -400))).values
    back = np.degrees(np.arctan2(-300, 400))
    lon, lat, _ = pyproj.Geod(ellps="WGS84").fwd(data.lon[7], data.lat[7], back, 500e3)
    km = geodesics(np.r_[lat, data.lat], np.r_[lon, data.lon])[0][0, 1:]
    km[7] = np.inf
    wanted = (km <= np.sort(km)[4]) / km
    close(found[7], wanted / wanted.sum(), 0.01)


def test_upwind_weights_forecast_better_and_are_saved(slowing, tmp_path):
    data, _, found = slowing
    past, future = data[:2500], data[2500:]

    def error(weights):
        past.tvstarma.fit(weights=weights, J=0).to_netcdf(tmp_path / "fit.nc")
        prediction = xr.load_dataset(tmp_path / "fit.nc").tvstarma.predict(future)
        return float(((prediction - future) ** 2).mean())

    near = error(tv.weights.InverseDistance(k=8))
    assert error(tv.weights.Upwind()) < 0.89 * near
    assert (
        error(tv.weights.Upwind(velocity=found.isel(station=slice(None, None, -1)))) < 0.89 * near
    )


def test_a_velocity_in_days_serves_steps_of_hours(slowing):
    data, _, found = slowing
    uniform = found.copy()
    uniform["eastward"] = xr.full_like(found.eastward, 400)
    uniform["northward"] = xr.full_like(found.northward, 0)
    hourly = data[:200].assign_coords(time=xr.date_range("2000", periods=200, freq="6h"))
    both = (hourly.tvstarma.weights(tv.weights.Upwind(velocity=x)) for x in (uniform, (100, 0)))
    close(*both)
    with pytest.raises(ValueError, match="result of travel"):
        tv.weights.Upwind(velocity=300)


@pytest.mark.parametrize(
    "options",
    [
        {"local": True},
        {"method": "likelihood", "ma": 1},
        {"method": "kalman", "J": 1},
        {"transform": "rain"},
    ],
)
def test_upwind_serves_every_kind_of_fit(options, slowing):
    data = slowing[0][:800, :30]
    data = data.clip(0).round(2) if "transform" in options else data
    matrix = data.tvstarma.fit(weights=tv.weights.Upwind(4), **options).tvstarma.weights().values
    assert np.mean(matrix @ data.lon.values - data.lon.values) < -1


def test_seasons_get_a_panel_each_on_one_scale(slowing):
    data = slowing[0][:1500, :20].rename("<b>$x$")
    for verb in ("memory", "travel"):
        found = getattr(data.tvstarma, verb)(by="season", **PLAIN)
        axes = getattr(found.tvstarma.plot, verb)()
        assert [ax.get_title("left") for ax in axes] == ["DJF", "MAM", "JJA", "SON"]
        assert len({ax.child_axes[0].get_ylim() for ax in axes}) == 1
        assert "day" in axes[0].child_axes[0].get_ylabel()
        axes[0].figure.canvas.draw()
        assert "<b>" not in found.tvstarma.summary()._repr_html_()
    plt.close("all")
