import re
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from support import AR, panel, series, sites

import xtvstarma as tv

DATA = panel(**AR)


def with_value(value, data=DATA):
    changed = data.copy()
    changed[5, 2] = value
    return changed


def placed(**positions):
    return DATA.assign_coords({name: ("station", x) for name, x in positions.items()})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.drop_vars(["lat", "lon"]), {}, "no latitude and longitude.*lat="),
        (DATA.rename(lat="latency").drop_attrs(), {}, "no latitude"),
        (placed(lat=DATA.lon.values, lon=DATA.lat.values), {}, "beyond ±90.*swapped"),
        (placed(lat=[1, np.nan, 2, 3, 4, 5]), {}, "'S01' have no usable position"),
        (placed(lon=[1, 2, -999, 3, 4, 5]), {}, "'S02' have no usable position"),
        (DATA.assign_coords(lat=DATA.lat + DATA / 10), {}, "'S00'.* move"),
        (placed(station=list("abcdea")), {}, "'a' are duplicates"),
        (DATA.expand_dims(member=3), {"pool": "run"}, "pool='run' is not among.*'member'"),
        (DATA.isel(time=[0, 1, 2, 2, *range(3, 99)]), {}, "2000-01-03 is a duplicate"),
        (DATA.assign_coords(time=np.cumsum(np.linspace(1, 3, 400))), {}, "irregular.*resample"),
        (with_value(np.inf), {}, "inf at stations 'S02'"),
        (with_value(-9999), {}, "-9999 at stations 'S02'.*fill value"),
        (with_value(-999), {}, "fill value"),
        (with_value(9.96921e36), {}, "fill value"),
        (with_value(-2, abs(DATA)), {"transform": "sqrt"}, "-2 at stations 'S02'.*0 or more"),
        (with_value(0, abs(DATA)), {"transform": "log"}, "above 0.*log1p"),
        (DATA.astype(str), {}, "not real numbers"),
        (DATA * np.nan, {}, "No station.*empty"),
        (DATA, {"J": 9}, "more parameters than the data can support"),
        (DATA, {"ar": 399}, "more parameters than the data can support"),
        (DATA, {"ar": {1: [0, 2]}}, "space lag 2, which has no matrix"),
        (DATA, {"ar": 10**9}, "order of ar asks for over"),
        (DATA, {"ma": {1: range(10**12)}}, "no matrix"),
        (DATA, {"ar": {10**30: [0]}}, "more parameters than the data can support"),
        (DATA, {"J": 10**9}, "more parameters than the data can support"),
        (DATA, {"ar": 0}, "no terms"),
        (DATA, {"ar": -1}, "whole number"),
        (DATA, {"basis": "hat"}, "Unknown basis='hat'.*'mexican_hat'"),
        (DATA, {"method": "mle"}, "Unknown method='mle'.*'kalman'"),
        (DATA, {"center": "median"}, "Unknown center.*'seasonal'"),
        (DATA, {"errors": "hac"}, "Unknown errors.*'classical'"),
        (DATA, {"transform": "cube"}, "Unknown transform.*'sqrt'"),
        (DATA, {"period": "week"}, "Unknown period.*'year'"),
        (DATA, {"penalty": -1}, "Unknown penalty"),
        (DATA, {"weights": "queen"}, "Unknown weights.*InverseDistance"),
        (DATA, {"weights": np.eye(4)}, r"shape \(4, 4\).*6 stations"),
        (DATA, {"weights": np.eye(6)}, "collinear"),
        (DATA, {"exog": DATA[:, 0].drop_vars("station") * 0 + 1}, "constant"),
        (DATA, {"exog": DATA[::30, 0].drop_vars("station")}, "longer steps.*ffill"),
        (DATA[:, :1], {"weights": tv.weights.Learned()}, "at least two stations"),
        (DATA[:100], {"center": "seasonal"}, "one whole cycle"),
        (xr.Dataset({"a": DATA, "b": DATA}), {}, "several variables: 'a', 'b'"),
    ],
)
def test_errors_name_the_cause(data, options, message):
    with pytest.raises(ValueError, match=message):
        data.tvstarma.fit(**options)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"weights": tv.weights.InverseDistance()}, "k=16"),
        ({"weights": [], "method": "kalman"}, "diagonal"),
    ],
)
@pytest.mark.filterwarnings("ignore:Stations .* are at one spot")
def test_dense_work_that_cannot_fit_in_memory_is_refused(options, remedy):
    lat, lon = sites(600_000)
    values = np.broadcast_to(np.sin(np.arange(12.0))[:, None], (12, len(lat)))
    data = xr.DataArray(values, {"lat": ("s", lat), "lon": ("s", lon)}, ("time", "s"))
    with pytest.raises(MemoryError, match=remedy):
        data.tvstarma.fit(**options)


@pytest.mark.filterwarnings("ignore:The anomalies still hold")
def test_an_explosive_fit_warns_and_records_it():
    growth = 1.03 ** np.arange(200)[:, None] * [1, 2, -1] + DATA.values[:200, :3]
    with pytest.warns(tv.FitWarning, match="explosive"):
        fit = series(growth, np.arange(200)).tvstarma.fit(center=None, weights=[], J=0)
    assert not fit.stationary
    assert "explosive" in fit.attrs["warnings"]
    assert fit.tvstarma.stability().ar_radius.min() > 1


def test_an_overdifferenced_series_warns_that_it_is_not_invertible():
    noise = np.random.default_rng(0).standard_normal((5000, 3))
    noise[0] = noise[1] = 0
    data = series(np.diff(noise, axis=0), np.arange(4999))
    with pytest.warns(tv.FitWarning, match="not invertible"):
        fit = data.tvstarma.fit(ar=0, ma=1, weights=[], J=0, center=None)
    assert not fit.invertible
    assert -1 < fit.theta.min() < -0.99


def test_a_fit_that_does_not_converge_warns_and_records_it(monkeypatch):
    monkeypatch.setattr("xtvstarma._estimators.gauss_newton.MAX_SWEEPS", 1)
    with pytest.warns(tv.FitWarning, match="did not converge"):
        assert not panel().tvstarma.fit(ma=1).converged


def test_no_verb_changes_the_users_objects():
    data = abs(panel(gaps=0.1)).assign_attrs(note={"a": None}).to_dataset()
    before = data.copy(deep=True)
    data.z.values.flags.writeable = False
    fit = data.tvstarma.fit(ma=1, transform="sqrt", standardize=True)
    kept = fit.copy(deep=True)
    data.tvstarma.acf(), data.tvstarma.select(), data.tvstarma.backtest()
    verbs = fit.tvstarma
    (
        verbs.predict(data),
        verbs.forecast(3, data),
        verbs.simulate(),
        verbs.spectrum(),
        verbs.test_whiteness(),
    )
    xr.testing.assert_identical(data, before)
    xr.testing.assert_identical(fit, kept)


@pytest.mark.parametrize("fill", [-9999, -99.9, 9.96921e36])
def test_the_remedy_for_a_fill_value_works(fill):
    data = with_value(fill)
    with pytest.raises(ValueError, match="fill value") as caught:
        data.tvstarma.fit()
    side, limit = re.search(r"where\(data (.) (\S+)\)", str(caught.value)).groups()
    masked = data.where(data > float(limit) if side == ">" else data < float(limit))
    xr.testing.assert_identical(masked, with_value(np.nan))


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak from /proc")
def test_a_long_order_needs_memory_in_proportion_to_the_data():
    program = (
        "import xtvstarma as tv; tv.datasets.irish_wind().tvstarma.fit(ar=100, J=0)\n"
        "print(next(x for x in open('/proc/self/status') if 'VmHWM' in x).split()[1])"
    )
    assert int(subprocess.check_output([sys.executable, "-c", program])) < 1e6
