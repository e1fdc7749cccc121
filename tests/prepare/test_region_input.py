"""Each form of ``regions=`` gives every station the region that it has on the map."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import xtvstarma as tv
from xtvstarma._panel.panel import read_panel
from xtvstarma._prepare.regions import read_regions


def grid(lon=(-2.1, -1.1, 1.1, 2.1)):
    coords = {"time": pd.date_range("2001", periods=60), "lat": [50.1, 51.1], "lon": list(lon)}
    return xr.DataArray(np.random.default_rng(0).normal(size=(60, 2, len(lon))), coords, name="v")


def regions_of(given, data):
    regions = read_regions(given, data, read_panel(data, None).layout.stations)
    return [regions.names[i] if i >= 0 else None for i in regions.member]


def boxes(*edges):
    return geopandas.GeoSeries([shapely.box(*x) for x in edges], crs=4326)


GRID = grid()
MASK = xr.DataArray([[3, 3, 17, 17], [3, 17, 17, 17]], {"lat": GRID.lat, "lon": GRID.lon})
NUMBERS = MASK.values.ravel().tolist()
NAMES = [{3: "W", 17: "E"}[x] for x in NUMBERS]
LAYERS = (xr.DataArray([3, 17], {"region": [3, 17]}) == MASK).assign_coords(
    abbrevs=("region", ["W", "E"])
)
PACIFIC = grid([100, 165, 185, 205, 235])


@pytest.mark.parametrize(
    "mask",
    [
        MASK.assign_coords(lat=MASK.lat.astype("f4"), lon=MASK.lon.astype("f4")),
        MASK.assign_coords(lon=MASK.lon % 360).sortby("lon"),
        MASK[::-1].T,
        MASK.rename(lat="latitude", lon="longitude"),
        MASK.reindex(lat=[49.1, 50.1, 51.1], fill_value=5),
        MASK.drop_vars(["lat", "lon"]).T,
        MASK.drop_vars("lat")[:, ::-1],
    ],
)
def test_a_mask_is_matched_by_place(mask):
    assert regions_of(mask, GRID) == NUMBERS


def test_a_mask_may_cover_a_part_or_one_dimension_but_not_another_grid():
    assert regions_of(MASK[:, :2], GRID) == [3, 3, None, None, 3, 17, None, None]
    assert regions_of(MASK[0].assign_coords(lon=MASK.lon % 360), GRID) == [3, 3, 17, 17] * 2
    finer = grid([-2.1, -1.7, -1.1, 1.1])
    with pytest.raises(ValueError, match="other places"):
        regions_of(MASK, finer)
    nearest = MASK.sel(lat=finer.lat, lon=finer.lon, method="nearest").values
    assert regions_of(nearest, finer) == [3, 3, 3, 17, 3, 3, 17, 17]


def test_masks_name_their_regions():
    flagged = MASK.assign_attrs(flag_values=np.array([3, 9, 17]), flag_meanings="W unused E")
    assert regions_of(flagged, GRID) == regions_of(LAYERS[:, ::-1], GRID) == NAMES
    assert regions_of("mask", xr.Dataset({"v": GRID, "mask": LAYERS})) == NAMES
    assert GRID.tvstarma.fit(regions=flagged, J=0).region.values.tolist() == ["W", "E"]
    with pytest.raises(ValueError, match="more than one region"):
        regions_of(LAYERS | True, GRID)
    with pytest.raises(ValueError, match=r"regions > 0\.5"):
        regions_of(LAYERS * 0.7, GRID)


@pytest.mark.parametrize(
    "mask",
    [
        np.ma.masked_equal(MASK.values, 17),
        MASK.assign_attrs(_FillValue=17),
        MASK.assign_attrs(missing_value=17),
        *(MASK.where(MASK == 3, code) for code in (-9999, -32767, 1e20, 9.96921e36)),
    ],
)
def test_a_fill_value_is_no_region(mask):
    assert regions_of(mask, GRID) == [3 if x == 3 else None for x in NUMBERS]


def test_categories_keep_their_order():
    bands = pd.cut([1500, 50, 700, 90] * 2, [0, 500, 1000, 2000], labels=["low", "mid", "high"])
    assert regions_of(bands, GRID) == list(bands)
    assert GRID.tvstarma.fit(regions=bands, J=0).region.values.tolist() == ["low", "mid", "high"]


def test_row_numbers_are_not_ids():
    table = pd.DataFrame({"id": [1, 2, 3, 4], "zone": list("abbc")})
    data = GRID[:, 0].drop_vars(["lat", "lon"]).rename(lon="station")
    data = data.assign_coords(station=table.id.values)
    with pytest.raises(ValueError, match="row numbers"):
        regions_of(table.zone, data)
    assert regions_of(table.set_index("id")["zone"][::-1], data) == list("abbc")


@pytest.mark.parametrize("crs", [4326, 3857])
def test_an_edge_the_long_way_round_is_refused_and_both_remedies_work(crs):
    shapes = boxes((160, 40, -150, 60)).to_crs(crs)
    with pytest.raises(ValueError, match="date line"):
        regions_of(shapes, PACIFIC)
    assert regions_of(boxes((160, 40, 210, 60)), PACIFIC) == [None, 0, 0, 0, None] * 2
    assert regions_of(shapes.to_crs(4326).segmentize(90), PACIFIC) == [0, None, None, None, 0] * 2


def test_bands_and_pacific_projections_have_one_reading():
    assert regions_of(boxes((-180, 51, 180, 60)), PACIFIC) == [None] * 5 + [0] * 5
    assert regions_of(boxes((160, 40, 210, 60)).to_crs(3832), PACIFIC) == [None, 0, 0, 0, None] * 2


def test_polygons_in_other_forms():
    halves = boxes((-5, 40, 0, 60), (0, 40, 5, 60))
    assert regions_of(halves.values, GRID) == [0, 0, 1, 1] * 2
    local = halves.set_crs('LOCAL_CS["site",UNIT["metre",1]]', allow_override=True)
    for shapes in (local, list(halves), halves[0], dict(halves)):
        with pytest.raises(ValueError, match="set_crs"):
            regions_of(shapes, GRID)
    with pytest.warns(tv.FitWarning, match="share the row numbers 0"):
        regions_of(halves.set_axis([0, 0]), GRID)
