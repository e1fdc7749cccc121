import numpy as np
import pytest
import xarray as xr
from support import close, panel

import xtvstarma as tv

ALONG = ("station", np.arange(4.0))


def results(data):
    fit = data.tvstarma.fit(J=0)
    verbs = fit.tvstarma
    return {
        "phi": fit,
        "forecast": verbs.forecast(2),
        "prediction": verbs.predict(data).to_dataset(),
        "z": verbs.simulate(2, draws=2).to_dataset(),
        "response": verbs.impulse_response("S01").to_dataset(),
        "spectrum": verbs.spectrum(["S01"], times=2, frequencies=3).to_dataset(),
        "weight": verbs.weights().to_dataset(),
        "mse": data.tvstarma.backtest(steps=2, refits=1, J=0),
    }


@pytest.fixture(scope="module")
def plain():
    return results(panel(4, 80))


@pytest.mark.filterwarnings("ignore:coordinate .* has a space")
@pytest.mark.parametrize(
    "change",
    [
        lambda z: z.assign_coords(lead=1, step=np.timedelta64(0, "h"), parameter="pm25", draw=3),
        lambda z: z.assign_coords(
            dict.fromkeys(["method", "count", "lower", "lower_input"], ALONG)
        ),
        lambda z: z.assign_coords(dict.fromkeys(["Height (m/asl)", "% wet ", "prediction"], ALONG)),
        lambda z: z.rename(station="link", time="step"),
        lambda z: z.rename(station="neighbor", time="lead"),
        lambda z: z.rename(station="method", lat="Latitude (N/S)"),
    ],
)
def test_results_are_the_same_and_save_whatever_the_names(tmp_path, plain, change):
    data = panel(4, 80)
    data.lat.attrs["standard_name"] = "latitude"
    for name, result in results(change(data)).items():
        result.to_netcdf(tmp_path / f"{name}.nc")
        close(xr.load_dataset(tmp_path / f"{name}.nc")[name], plain[name][name])
    fit = xr.load_dataset(tmp_path / "phi.nc")
    assert fit.tvstarma.forecast(2).forecast.dims[1] == change(data).dims[1]
    close(fit.tvstarma.stations().geometry.y, data.lat)


def test_a_coordinate_that_yields_keeps_its_values():
    data = panel(4, 80).assign_coords(lower=ALONG, lower_input=("station", list("abcd")))
    ahead = data.tvstarma.fit().tvstarma.forecast(2)
    assert ahead.lower.dims == ("time", "station")
    assert ahead.lower_input.values.tolist() == list("abcd")
    close(ahead.lower_input_input, ALONG[1])


def test_a_prediction_aligns_with_data_whose_dimensions_cannot_be_saved():
    data = panel(4, 80).rename(station="site/id")
    assert data.tvstarma.fit().tvstarma.predict(data).dims == data.dims


def test_a_fit_is_the_same_without_xarrays_private_constructor(monkeypatch):
    data = tv.datasets.irish_wind().isel(time=slice(200))
    quick = data.tvstarma.fit(J=0)
    monkeypatch.setattr("xtvstarma._panel.labelling._CONSTRUCT", None)
    public = data.tvstarma.fit(J=0)
    xr.testing.assert_identical(quick.drop_attrs(deep=False), public.drop_attrs(deep=False))
    assert list(quick.variables) == list(public.variables)
