from pathlib import Path

import pytest
import xarray as xr
from support import close

FIXTURE = Path(__file__).parents[1] / "data" / "format_4.nc"


@pytest.mark.parametrize("name", ["joined", "pooled"])
@pytest.mark.filterwarnings("ignore:There are no values for member 'r3'")
def test_the_format_4_file_still_opens_and_answers_as_it_did(name):
    fit, forecast = (xr.load_dataset(FIXTURE, group=group) for group in (name, f"{name}_forecast"))
    assert fit.attrs["xtvstarma_format"] == 4
    close(fit.tvstarma.forecast(3).forecast, forecast.forecast, 1e-6)
    close(fit.tvstarma.predict(fit.observed), fit.fitted, 1e-6)
    member = fit.sel(member="r2")
    close(member.tvstarma.forecast(3).forecast, forecast.forecast.sel(member="r2"), 1e-6)
    assert "phi[1,0]" in str(member.tvstarma.summary())
