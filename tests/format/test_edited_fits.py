"""Whatever is done to a matrix or a fit, the kernels get sound indices or nothing."""

import contextlib
import json
import warnings

import numpy as np
import pytest
import scipy
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, panel, same_curves

DATA = panel(5, 90, gaps=0.05).to_dataset().assign(x=("time", np.sin(np.arange(90.0))))
FIT = DATA.isel(time=slice(80)).tvstarma.fit(ma=1, J=0, exog="x", standardize=True)
RING = (np.eye(5, k=1) + np.eye(5, k=-1)) / 2
ODD = st.sampled_from([-1, 0, 1, 2, 4, 5, 6, 9, 2**31 - 1, -(2**31)])


@pytest.mark.filterwarnings("ignore:Stations with no neighbour")
@settings(max_examples=60)
@given(st.sampled_from(["csr", "csc", "bsr", "coo", "lil"]), st.booleans(), st.integers(0, 7), ODD)
def test_a_damaged_sparse_matrix_is_refused_or_means_what_it_holds(form, first, at, value):
    w = scipy.sparse.csr_array(RING).asformat(form)
    if form == "lil":
        w.rows[at % 5][0] = value
    else:
        index = w.coords[first] if form == "coo" else w.indptr if first else w.indices
        index[at % len(index)] = value
    try:
        fit = DATA.z.tvstarma.fit(weights=w, J=0)
    except ValueError as error:
        refusal = str(error)
    else:
        same_curves(fit, DATA.z.tvstarma.fit(weights=w.tocsr().toarray(), J=0))
        return
    assert "ind" in refusal


def answer_or_refuse(fit):
    verbs = fit.tvstarma
    for call in (
        lambda: verbs.predict(DATA)[1:],
        lambda: verbs.forecast(2, DATA.isel(time=slice(85)), exog=DATA.x).forecast,
        lambda: verbs.impulse_response("S01", steps=2),
        verbs.weights,
    ):
        with contextlib.suppress(ValueError), warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            assert np.isfinite(call()).all() or said


NEEDED = [
    name
    for name, variable in FIT.variables.items()
    if variable.dtype.kind in "biuf"
    and name.startswith(("weight", "shock", "last", "used", "scale", "time_", "space", "station_"))
]


@settings(max_examples=50)
@given(st.sampled_from([*NEEDED, "phi", "center_coef"]), st.integers(0, 99), ODD | st.floats())
def test_an_edited_fit_is_refused_or_answers(name, at, value):
    values = FIT[name].values.astype(float)
    values.flat[at % values.size] = value
    answer_or_refuse(FIT.assign({name: (FIT[name].dims, values)}))


@settings(max_examples=20)
@given(st.sampled_from(["ar", "ma"]), ODD, ODD)
def test_edited_orders_are_refused_or_answer(part, time_lag, space_lag):
    record = json.loads(FIT.attrs["xtvstarma_settings"]) | {part: [[time_lag, space_lag]]}
    fit = FIT.drop_vars("settings_text").assign_attrs(xtvstarma_settings=json.dumps(record))
    answer_or_refuse(fit)


@pytest.mark.parametrize(
    "edit",
    [
        lambda fit: fit.assign(used=fit.used & (fit.station != "S03")),
        lambda fit: fit.assign(weight_neighbor=fit.weight_neighbor + 1),
        lambda fit: fit.assign(center_coef=fit.center_coef.where(fit.station != "S03")),
        lambda fit: fit.assign_coords(time_lag=[2]),
        lambda fit: fit.assign_coords(time=fit.time + np.timedelta64(90, "D")),
    ],
)
def test_an_edit_that_would_change_the_answer_is_named(edit):
    with pytest.raises(ValueError, match="cut away or changed"):
        edit(panel().tvstarma.fit(center="seasonal")).tvstarma.forecast(1)


def test_each_of_several_joined_fits_answers_for_itself(tmp_path):
    data = abs(panel()) + 1
    fits = [data.tvstarma.fit(transform="sqrt"), data.rename("b").tvstarma.fit(standardize=True)]
    xr.concat(fits, "model", data_vars="all").to_netcdf(tmp_path / "fits.nc")
    for number, fit in enumerate(fits):
        one = xr.load_dataset(tmp_path / "fits.nc").isel(model=number)
        close(one.tvstarma.forecast(2).upper, fit.tvstarma.forecast(2).upper)
        assert str(one.tvstarma.summary()) == str(fit.tvstarma.summary())
    with pytest.raises(ValueError, match="mean over several fits"):
        xr.load_dataset(tmp_path / "fits.nc").mean("model", keep_attrs=True).tvstarma.predict(data)


@pytest.mark.parametrize(
    ("verb", "option"), [("impulse_response", "steps"), ("spectrum", "frequencies")]
)
def test_huge_requests_are_refused(verb, option):
    with pytest.raises(ValueError, match=f"{option}=1000000000 is too many"):
        getattr(FIT.tvstarma, verb)("S01", **{option: 10**9})
