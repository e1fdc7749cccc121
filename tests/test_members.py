import numpy as np
import pandas as pd
import pytest
import weather
import xarray as xr
from support import close, matrices, panel

import xtvstarma as tv

NAMES = ["r1", "r2", "r3"]
NEAR = tv.weights.InverseDistance(k=3)


def ensemble(n=6, steps=300, members=NAMES, **model):
    parts = [panel(n, steps, seed, **model) for seed in range(len(members))]
    parts = [x.z if isinstance(x, xr.Dataset) else x for x in parts]
    labels = {"member": members, "model": ("member", [x.upper() for x in members])}
    return xr.concat(parts, "member").assign_coords(labels)


def same(one, other, tolerance=1e-9):
    if isinstance(other, xr.DataArray):
        one, other = one.to_dataset(name="x"), other.to_dataset(name="x")
    for name, variable in other.data_vars.items():
        if variable.dtype.kind in "fib":
            close(
                one[name].transpose(*variable.dims).astype(float), variable.astype(float), tolerance
            )


@pytest.fixture(scope="module")
def data():
    return ensemble()


@pytest.mark.parametrize(
    ("verb", "options"),
    [
        ("fit", {"ma": 1}),
        ("acf", {}),
        ("test_whiteness", {}),
        ("backtest", {"steps": 2, "refits": 1}),
        ("fill", {}),
        ("regressors", {}),
        ("memory", {}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*changes are NaN")
def test_a_member_of_a_joined_result_is_that_member_alone(verb, options, data):
    data = data.where(data < 3)
    found = getattr(data.tvstarma, verb)(**options)
    assert found.member.values.tolist() == NAMES
    assert found.model.dims == ("member",)
    same(found.sel(member="r2"), getattr(data.sel(member="r2").tvstarma, verb)(**options))


def test_members_with_other_masks_or_no_values_survive_files(data, tmp_path):
    data = data.reindex(member=[*NAMES, "r4"]).assign_coords(model=("member", list("ABCD")))
    data[0, :, 2] = np.nan
    with pytest.warns(tv.FitWarning) as heard:
        fit = data.tvstarma.fit()
    masked, empty = (str(x.message) for x in heard)
    assert masked.startswith("For member 'r1': Stations")
    assert "no values for member 'r4'" in empty
    assert fit.phi.sel(member="r4").isnull().all()
    assert "member" not in fit.components.dims
    fit.to_netcdf(tmp_path / "a.nc")
    fit.to_zarr(tmp_path / "a.zarr", consolidated=False)
    with pytest.warns(tv.FitWarning, match="left out"):
        alone = data[0].tvstarma.fit()
    for back in (
        xr.load_dataset(tmp_path / "a.nc"),
        xr.open_zarr(tmp_path / "a.zarr", consolidated=False),
    ):
        member = back.sel(member="r1")
        same(member.tvstarma.forecast(3), alone.tvstarma.forecast(3))
        assert str(member.tvstarma.summary()) == str(alone.tvstarma.summary())
        with pytest.warns(tv.FitWarning, match="no values for member 'r4'"):
            same(
                back.tvstarma.predict(data[::-1]).sel(member="r1"), alone.tvstarma.predict(data[0])
            )
    with pytest.raises(ValueError, match="had no values"):
        fit.sel(member="r4").tvstarma.summary()
    with pytest.raises(ValueError, match=r"isel\(member=0\)"):
        fit.tvstarma.plot()


def test_two_extra_dimensions_and_one_fit_for_all_members(data):
    levels = xr.concat([data, 2 * data], pd.Index([850, 500], name="plev"))
    fit = levels.tvstarma.fit(J=0)
    close(fit.mse.sel(plev=500), 4 * fit.mse.sel(plev=850))
    assert "plev and member (500, 'r3')" in str(fit.tvstarma.summary())
    one = data[0].tvstarma.fit()
    same(one.tvstarma.predict(data).sel(member="r3"), one.tvstarma.predict(data[2]))
    pooled = levels.tvstarma.fit(J=0, pool="member")
    assert "plev" in pooled.phi.dims
    assert "member" not in pooled.phi.dims
    assert "member" not in pooled.tvstarma.bands().dims
    assert set(levels.tvstarma.select(ar=1, ma=0, pool="member").best) == {850, 500}


def test_tables_are_stacked_and_a_selected_member_has_its_own_rows():
    data = weather.stations(
        np.random.default_rng(0).standard_normal((600, 1)) + np.zeros(8),
        np.arange(8.0),
        np.arange(8.0) % 3,
        freq="MS",
    )
    data = data + 0.2 * xr.DataArray(
        np.random.default_rng(1).standard_normal((3, 600, 8)),
        {"member": NAMES},
        ("member", *data.dims),
    )
    data = data.transpose("member", ...).rename("t").copy()
    data[0, 300:, 1] += 2
    data[2, 200:, 5] -= 2
    found = data.tvstarma.homogenize()
    assert list(zip(found.step_member.values, found.step_station.values, strict=True)) == [
        ("r1", "s1"),
        ("r3", "s5"),
    ]
    with pytest.raises(ValueError, match="drop=True"):
        found.sel(member="r1", drop=True).tvstarma.plot.homogenize()
    memory = data.tvstarma.memory(station_steps=found)
    same(
        memory.sel(member="r3"),
        data[2].tvstarma.memory(station_steps=data[2].tvstarma.homogenize()),
    )
    assert "r3: Anomalies last" in str(memory.tvstarma.summary())


@pytest.mark.parametrize("regions", [None, list("aaabbb")])
def test_a_pooled_fit_is_least_squares_on_the_stacked_design(regions, data):
    x = ensemble(members=NAMES[::-1]).shift(time=7, fill_value=0).rename("x")
    fit = data.tvstarma.fit(pool="member", penalty=0, J=2, weights=NEAR, exog=x, regions=regions)
    w, basis = matrices(fit.isel(member=0))[1], fit.components.values[1:]
    z, x = ((v - v.mean("time")).sel(member=NAMES).values for v in (data, x))
    columns = np.stack([z[:, :-1], z[:, :-1] @ w.T, x[:, 1:]], axis=-1)
    first = slice(3 if regions else None)
    design = (columns[:, :, first, :, None] * basis[:, None, None]).reshape(-1, 3 * basis.shape[1])
    coef = np.linalg.lstsq(design, z[:, 1:, first].ravel())[0].reshape(3, -1)
    phi = fit.phi.isel(region=0) if regions else fit.phi
    close(phi.isel(time_lag=0)[1:], basis @ coef[:2].T, 1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ma": 1},
        {"method": "likelihood"},
        {"local": True},
        {"local": True, "method": "likelihood", "ma": 1},
    ],
)
@pytest.mark.parametrize("gaps", [0.0, 0.1])
def test_copies_of_one_member_tell_no_more_than_it_does(options, gaps):
    one = ensemble(8, 400, NAMES[:1], gaps=gaps)
    copies = xr.concat([one[0]] * 3, "member", coords="minimal", compat="override").drop_vars(
        "member"
    )
    options = options | {"J": 1, "penalty": 0}
    alone, pooled = one[0].tvstarma.fit(**options), copies.tvstarma.fit(pool="member", **options)
    close(pooled.phi, alone.phi, 0.02)
    close(pooled.phi_se / alone.phi_se, 1, 0.15)
    assert pooled.nobs == 3 * alone.nobs


def test_a_pooled_fit_serves_each_member(data, tmp_path):
    data = (data + xr.DataArray([0, 10, 20], dims="member")).where(data < 2.5).rename("z")
    data[1, :, 0] = np.nan
    with pytest.warns(tv.FitWarning, match="For member 'r2'"):
        data.chunk(member=1, time=100).tvstarma.fit(pool="member").to_netcdf(tmp_path / "a.nc")
    fit = xr.load_dataset(tmp_path / "a.nc")
    close(fit.tvstarma.predict(data), fit.fitted, 1e-6)
    ahead = fit.tvstarma.forecast(30).forecast.isel(time=-1, station=1)
    close(ahead, [0, 10, 20], 0.5)
    draws = fit.tvstarma.simulate(200).isel(station=1).squeeze()
    assert abs(xr.corr(draws.sel(member="r1"), draws.sel(member="r3"))) < 0.5
    close(fit.tvstarma.fill().filled.isel(station=1).mean("time"), [0, 10, 20], 0.5)


def test_the_ensemble_mean_takes_out_what_the_members_share(data, tmp_path):
    forced = 3 * np.random.default_rng(0).standard_normal((300, 1)).cumsum(axis=0) / 10
    raw = np.exp(data + forced).rename("z")
    raw.tvstarma.fit(pool="member", center="ensemble", transform="log", J=0).to_netcdf(
        tmp_path / "a.nc"
    )
    fit = xr.load_dataset(tmp_path / "a.nc")
    by_hand = (data - data.mean("member")).tvstarma.fit(pool="member", J=0)
    close(fit.phi, by_hand.phi)
    close(np.log(fit.fitted), by_hand.fitted + np.log(raw).mean("member"), 1e-8)
    close(np.log(fit.tvstarma.predict(raw)), np.log(fit.fitted), 1e-8)
    assert fit.tvstarma.forecast(2).forecast.notnull().all()
    gappy = raw.where(raw.time != raw.time[50]).where(raw.member == "r1", raw)
    filled = fit.tvstarma.fill(gappy).filled
    close(np.log(filled[0, 50] / raw[0, 50]).mean(), 0, 1.5)


def test_pooled_correlograms_and_backtests_count_all_members(data):
    each, pooled = data.tvstarma.acf(), data.tvstarma.acf(pool="member")
    close(pooled.acf, each.acf.mean("member"), 0.02)
    assert (pooled.upper < 0.8 * each.upper.mean("member"))[-1].all()
    options = {"steps": 1, "refits": 1}
    each, pooled = (
        data.tvstarma.backtest(**options),
        data.tvstarma.backtest(pool="member", **options),
    )
    close(pooled["count"], each["count"].sum("member"))
    close(pooled.mse, each.mse.mean("member"), 0.1)


@pytest.mark.parametrize("center", ["climatology", "ensemble"])
def test_a_pooled_ensemble_shows_its_change_in_memory(center):
    found = weather.ensemble(0).tvstarma.memory(pool="member", center=center).sel(lag=1)
    north, south = found.isel(lat=slice(5, None)), found.isel(lat=slice(5))
    close(found.autocorrelation.mean(), 0.45, 0.03)
    close(
        [north.autocorrelation_change.mean(), south.autocorrelation_change.mean()], [-0.2, 0], 0.05
    )
    assert north.significant.mean() > 0.7
    assert south.significant.mean() < 0.1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"pool": "member", "method": "kalman"}, "Kalman"),
        ({"pool": "member", "transform": "rain"}, "transform='sqrt'"),
        ({"pool": "member", "weights": tv.weights.Learned()}, "Learned"),
        ({"pool": "station"}, "no replicates|beside its stations"),
        ({"center": "ensemble"}, "pool='member'"),
        ({"transform": "log"}, "For member 'r1'"),
    ],
)
def test_refusals_name_their_cause(options, words, data):
    with pytest.raises(ValueError, match=words):
        data.tvstarma.fit(**options)
