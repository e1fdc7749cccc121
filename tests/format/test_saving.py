from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import ESTIMATORS, close, panel

import xtvstarma as tv

FIXTURES = Path(__file__).parents[1] / "data"


def answers(fit, data):
    verbs = fit.tvstarma
    return [
        *(verbs.bands(simultaneous=True), verbs.acf(), verbs.pacf(), verbs.weights()),
        *(verbs.test_whiteness(), verbs.test_constancy(), verbs.stability()),
        *(verbs.spectrum(times=3), verbs.impulse_response("S01"), verbs.predict(data)),
        *(verbs.forecast(3, exog=data.x), verbs.simulate(2, draws=3, exog=data.x)),
    ]


def example():
    z = abs(panel(4, 130, gaps=0.05) + 6).assign_attrs(
        units="mm", checked=True, by=None, log={"a": 1}
    )
    return xr.Dataset({"z": z, "x": ("time", np.sin(np.arange(130.0)))})


@pytest.mark.parametrize("name", ["ar", "arma", "kalman"])
@pytest.mark.parametrize("kind", ["netcdf", "zarr"])
def test_a_reopened_fit_is_identical_and_answers_every_verb(tmp_path, name, kind):
    data = example()
    options = {"transform": "sqrt", "trend": True, "standardize": True, "exog": "x"}
    fit = data.isel(time=slice(120)).tvstarma.fit(**options, **ESTIMATORS[name])
    getattr(fit, f"to_{kind}")(tmp_path / "fit")
    with (xr.open_zarr if kind == "zarr" else xr.open_dataset)(tmp_path / "fit") as reopened:
        xr.testing.assert_identical(reopened, fit)
        assert str(reopened.tvstarma.summary()) == str(fit.tvstarma.summary())
        for ours, theirs in zip(answers(fit, data), answers(reopened, data), strict=True):
            xr.testing.assert_allclose(ours, theirs, atol=1e-10)
            theirs.to_netcdf(tmp_path / "answer.nc")


def test_the_format_1_file_still_opens_and_answers():
    fit = xr.load_dataset(FIXTURES / "format_1.nc")
    data = xr.load_dataset(FIXTURES / "format_1_data.nc")
    assert fit.attrs["xtvstarma_format"] == 1
    assert all(answer.sizes or "pvalue" in answer for answer in answers(fit, data))
    predicted = fit.tvstarma.predict(data.isel(time=slice(120)))
    # Gaps are filled in a better way than they were, which the next few predictions show.
    lately = data.z.isnull().any("station").rolling(time=3, min_periods=1).max().shift(time=1)
    close(predicted.where(lately == 0), fit.fitted.where(lately == 0), 0.02)
    assert (predicted - data.z).std() < 1.01 * (fit.fitted - data.z).std()
    close(fit.tvstarma.forecast(1, exog=data.x).forecast[0], fit.tvstarma.predict(data)[120], 0.02)


@pytest.mark.parametrize("name", ["likelihood", "rain"])
def test_the_format_2_file_still_opens_and_forecasts_as_it_did(name):
    fit, then = (
        xr.load_dataset(FIXTURES / "format_2.nc", group=x) for x in (name, f"{name}_forecast")
    )
    verbs = fit.tvstarma
    assert fit.attrs["xtvstarma_format"] == 2
    xr.testing.assert_allclose(verbs.forecast(3)[list(then)], then, rtol=1e-6)
    close(verbs.predict(fit.observed), fit.fitted, 1e-6)
    assert verbs.fill().filled.notnull().all()
    assert verbs.outliers().score.count() == fit.observed.count()
    assert verbs.decompose().phi_slow.notnull().any()
    assert "date" in verbs.breaks()
    assert "phi[1,0]" in str(verbs.summary())


def test_every_variable_is_described():
    data = example()
    data.x.attrs["units"] = "K"
    fit = data.tvstarma.fit(ma=1, exog="x")
    assert all({"long_name", "units"} <= set(v.attrs) for v in fit.data_vars.values())
    assert fit.fitted.units == "mm"
    assert "plus" in fit.theta.sign_convention
    assert all(isinstance(value, str | int | float) for value in fit.attrs.values())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda fit: fit.assign_attrs(xtvstarma_format=5), "format 5.*upgrade"),
        (lambda fit: fit.drop_attrs(), "needs a fit"),
        (lambda fit: fit.drop_vars("last_shock"), "'last_shock' is missing"),
        (lambda fit: fit.isel(time=slice(50)), "50 of its 400"),
        (lambda fit: fit.isel(station=[0, 1]), "2 of its 6"),
        (lambda fit: fit.isel(station=slice(None, None, -1)), "reordered"),
        (lambda fit: fit.sel(space_lag=0), "cut away"),
    ],
)
def test_a_changed_fit_gets_a_clear_error(change, message):
    with pytest.raises(ValueError, match=message):
        change(panel().tvstarma.fit(ma=1)).tvstarma.forecast(1)


def test_a_cut_fit_answers_what_it_can():
    fit = panel().tvstarma.fit()
    close(fit.isel(time=slice(9)).tvstarma.bands().phi_lower, fit.tvstarma.bands().phi_lower[:9])
    assert "Stations" in str(fit.drop_vars(["fitted", "residual"]).tvstarma.summary())


def test_the_shipped_data_is_credited():
    assert "Haslett" in Path(tv.datasets.__file__).with_name("NOTICE.md").read_text(
        encoding="utf-8"
    )
