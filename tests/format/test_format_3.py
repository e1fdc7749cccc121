from pathlib import Path

import pytest
import xarray as xr
from support import close

FIXTURE = Path(__file__).parents[1] / "data" / "format_3.nc"


@pytest.mark.parametrize("name", ["local", "regions"])
def test_the_format_3_file_still_opens_and_answers_as_it_did(name):
    groups = (name, f"{name}_forecast", f"{name}_maps")
    fit, forecast, maps = (xr.load_dataset(FIXTURE, group=group) for group in groups)
    verbs = fit.tvstarma
    assert fit.attrs["xtvstarma_format"] == 3
    xr.testing.assert_allclose(verbs.forecast(3)[list(forecast)], forecast, rtol=1e-6)
    xr.testing.assert_allclose(verbs.maps()[list(maps)], maps, atol=1e-9)
    close(verbs.predict(fit.observed), fit.fitted, 1e-6)
    assert verbs.fill().filled.notnull().all()
    assert verbs.decompose().phi_cycle.notnull().any()
    assert "date" in verbs.breaks()
    assert "phi[1,0]" in str(verbs.summary())
