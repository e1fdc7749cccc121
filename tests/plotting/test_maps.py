import cartopy.crs
import matplotlib.pyplot as plt
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from support import close, panel

from xtvstarma._plotting import basemap


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def made_up(lat, lon):
    """Maps whose change is the latitude in hundredths, and is significant where that is high."""
    change = xr.broadcast(lat, lon)[0] / 100
    table = {"average": change + 0.5, "change": change, "significant": change > change.mean()}
    return xr.Dataset(table).expand_dims(term=["persistence"]).assign_coords(lat=lat, lon=lon)


def along(dim, values):
    return xr.DataArray(np.array(values, float), dims=dim)


def part(ax, gid):
    (found,) = (artist for artist in ax.collections if artist.get_gid() == gid)
    return found


def coloured(ax):
    (found,) = (artist for artist in ax.collections if artist.get_array() is not None)
    return found


def boxes(ax):
    return np.array([path.get_extents().extents for path in coloured(ax).get_paths()])


def test_the_land_is_where_it_should_be_and_its_file_is_small():
    rings = [shapely.Polygon(ring) for ring in basemap.land_outlines() if len(ring) > 3]
    on_land = {(-8, 53): 1, (-30, 50): 0, (-87.5, 47.6): 0, (-175, 67): 1, (0, -85): 1, (51, 42): 0}
    for place, expected in on_land.items():
        assert shapely.contains_xy(rings, *place).sum() % 2 == expected
    assert basemap.OUTLINES_FILE.stat().st_size < 500_000
    assert max(np.abs(np.diff(line, axis=0)).max() for line in basemap.coastlines()) < 10


@pytest.mark.parametrize("lon", [[172, 178.5, -172], [172, 178.5, 188], [-188, -181.5, -172]])
def test_a_network_across_the_date_line_is_in_one_piece_with_coasts_on_both_sides(lon):
    table = made_up(along("station", [-43, -18, -13.6]), along("station", lon))
    (ax,) = table.tvstarma.plot.maps(variables="average")
    points = coloured(ax).get_offsets()
    close(points[:, 0], [172, 178.5, 188])
    coasts = shapely.multipoints(np.concatenate(part(ax, "coasts").get_segments()))
    assert shapely.distance(shapely.points(points), coasts).max() < 1
    assert ax.xaxis.get_major_formatter()(188) == "172°W"


def test_coasts_can_be_left_out_and_the_users_limits_stay():
    fit = panel().tvstarma.fit(J=0)
    for draw in (fit.tvstarma.plot.network, fit.tvstarma.plot.variance):
        assert len(part(draw(), "coasts").get_segments())
        _, ax = plt.subplots(subplot_kw={"xlim": (-130, -60), "ylim": (20, 55)})
        assert "coasts" not in [x.get_gid() for x in draw(coasts=False, ax=ax).collections]
        assert ax.get_xlim() == (-130, -60)


def test_a_change_is_centred_on_zero_and_ringed_where_significant():
    table = made_up(along("station", [40, 41, 47, 48]), along("station", [0, 3, 1, 2]))
    _, ax = table.tvstarma.plot.maps()
    close(coloured(ax).get_array(), [0.4, 0.41, 0.47, 0.48])
    close(coloured(ax).get_clim(), [-0.48, 0.48])
    close(part(ax, "marked").get_offsets(), [[1, 47], [2, 48]])
    assert "2 of 4 stations" in ax.get_xlabel()


@pytest.mark.parametrize("stacked", [False, True])
def test_a_masked_grid_from_both_ends_of_0_to_360_is_drawn_as_its_cells(stacked):
    table = made_up(along("lat", range(50, 38, -2)), along("lon", [0, 4, 8, 348, 352, 356]))
    table = table.where((table.lat != 50) | (table.lon != 4))
    table = table.stack(cell=["lon", "lat"]) if stacked else table
    (ax,) = table.tvstarma.plot.maps(variables="change")
    west, south, east, north = boxes(ax).T
    assert (len(west), west.min(), east.max()) == (35, -14, 10)
    close([east - west, north - south], [[4] * 35, [2] * 35])
    close(coloured(ax).get_array(), (south + 1) / 100)
    assert set(part(ax, "marked").get_offsets()[:, 1]) == {46, 48, 50}


def test_curvilinear_cells_have_their_projections_corners():
    crs = cartopy.crs.NorthPolarStereo()
    x, y = np.meshgrid(np.arange(-3, 4) * 1e5, 2e6 + np.arange(5) * 1e5)  # across the date line
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
    lat[0, 0] = np.nan
    table = made_up(*(xr.DataArray(z, dims=("y", "x")) for z in (lat, lon)))
    _, ax = plt.subplots(subplot_kw={"projection": crs})
    table.tvstarma.plot.maps(variables="change", ax=ax)
    expected = np.stack([x - 5e4, y - 5e4, x + 5e4, y + 5e4], axis=-1).reshape(-1, 4)
    close(boxes(ax), expected[1:], 4e3)
    wrangel_island = shapely.Point(crs.transform_point(180, 71.3, crs.as_geodetic()))
    coasts = shapely.MultiLineString(part(ax, "coasts").get_segments())
    assert coasts.distance(wrangel_island) < 4e4


@pytest.fixture(scope="module")
def data():
    z = panel(12, 900, phi=[0.1, 0.1])
    lasting = panel(12, 900, seed=1, phi=[0.8, 0.1])
    return z.where(z.lon < z.lon.median(), lasting)


@pytest.fixture(scope="module")
def local(data):
    return data.tvstarma.fit(local=True, cycles=[7, "year"], J=1)


@pytest.fixture(scope="module")
def regional(data):
    return data.tvstarma.fit(regions=np.where(data.lon < data.lon.median(), "$w$", "east"), J=1)


def test_a_fit_and_its_maps_draw_the_same_numbers(local):
    table = local.tvstarma.maps().sel(term="phi[1,0]")
    for axes in (local.tvstarma.plot.maps("phi[1,0]"), table.tvstarma.plot.maps()):
        by_title = {ax.get_title("left"): coloured(ax).get_array() for ax in axes}
        close(by_title["Average"], table.average)
        close(by_title["Peak of the annual cycle"], table.cycle_peak.sel(cycle="year"))
        close(by_title["Range of the 7-step cycle"], table.cycle_range[0])


def test_stations_may_have_a_name_that_the_maps_need(data):
    (ax,) = data.rename(station="term").tvstarma.fit(J=0).tvstarma.plot.maps()
    close(coloured(ax).get_offsets()[:, 1], data.lat)


def test_a_stations_curve_and_band_are_the_fits(local):
    (ax,) = local.tvstarma.plot.curves("S03", ax=plt.subplots()[1])
    own = local.sel(station="S03", time_lag=1, space_lag=0).compute()
    close(ax.lines[0].get_ydata(), own.phi)
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    close(top, (own.phi + 1.959964 * own.phi_se).max(), 1e-6)
    assert ax.get_title("left").startswith("Station S03")
    (mean,) = local.tvstarma.plot.curves(ax=plt.subplots()[1])
    close(mean.lines[0].get_ydata(), local.phi.sel(time_lag=1, space_lag=0).mean("station"))
    assert np.abs(mean.lines[0].get_ydata() - own.phi).min() > 0.1


def test_regions_are_drawn_together_or_alone(data, regional):
    east = regional.phi.sel(region="east", time_lag=1)
    for lag, ax in enumerate(regional.tvstarma.plot.curves()):
        assert [line.get_label() for line in ax.lines] == [r"\$w\$", "east"]
        close(ax.lines[1].get_ydata(), east.sel(space_lag=lag))
    for choice in ({"region": "east"}, {"station": data.lon.idxmax().item()}):
        (ax,) = regional.tvstarma.plot.curves(**choice)
        close([line.get_ydata() for line in ax.lines[:2]], east.T)


@pytest.mark.filterwarnings("ignore:This change may come from the stations")
def test_the_overview_of_a_fit_by_place_leads_with_its_maps(local, regional):
    for fit in (local, regional):
        ax = fit.tvstarma.plot().axes[1]
        close(coloured(ax).get_array(), fit.tvstarma.maps().average.sel(term="persistence"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.observed.tvstarma.plot.maps(), "a fit or its maps"),
        (lambda fit: fit.tvstarma.plot.maps("phi[2,0]"), r"Choose from 'phi\[1,0\]'"),
        (lambda fit: fit.tvstarma.plot.maps(variables="trend"), "Choose from 'average'"),
        (lambda fit: fit.tvstarma.plot.maps(ax=plt.subplots()[1]), "variables='average'"),
        (lambda fit: fit.tvstarma.maps().expand_dims(run=2).tvstarma.plot.maps(), r"isel\(run"),
        (lambda fit: fit.tvstarma.plot.curves(region="east"), "fit with regions="),
        (lambda fit: fit.tvstarma.plot.curves("S01", breaks=True), "network's mean"),
    ],
)
def test_a_figure_that_cannot_be_drawn_says_why(local, call, message):
    with pytest.raises(ValueError, match=message):
        call(local)
