import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import AR, panel

import xtvstarma as tv
from xtvstarma._panel.cf.units import conversion, in_units_of, measures_amount

KINDS = [
    "m s-1|m.s-1|m/s|m s^-1|km h-1|km/hr|knots|kt|cm per second|Meters/Second|mm/day|mm d-1|in/h",
    "mm/month|m yr-1|mm year-1|ft/min|inches/day|1e-3 m s-1|m*s**-1|mm/(3 h)",
    "Pa|hPa|kPa|mbar|millibars|bar|atm|N m-2|N/m2|psi|Pascal|dbar|kg m-1 s-2|kg/m/s2|Torr",
    "W m-2|W/m²|MJ m-2 day-1|kW.m-2|J/(m2 s)|langley/day|mW cm-2|J m-2|W-h/m2",
    "K|degC|degF|degree_Celsius|degree_C|degrees_F|degK|mK|degR|Celsius|K/day|degC day-1|degF/h",
    "1|%|percent|ppm|ppb|ppmv|ppbv|g/kg|kg kg-1|mol mol-1|nmol/mol|1e-9|m3 m-3|degree|radian",
    "ug m-3|µg/m³|mg/m3|g/L|kg m-3|umol m-2 s-1|mol/m2/s|DU|mol m-2",
    "m3 s-1|ft3/s|L/s|km3/yr|m|km|feet|um|s|min|hours|d|s-1|Hz|1/day|m2 s-2|J kg-1|degrees_north",
]


def test_conversions_are_those_of_udunits():
    cf_units = pytest.importorskip("cf_units")
    names = "|".join(KINDS).split("|")
    for source, target in itertools.product(names, names):
        one, other, found = cf_units.Unit(source), cf_units.Unit(target), conversion(source, target)
        if one.is_convertible(other) and (one / other).is_dimensionless():  # and not a reciprocal
            expected = one.convert(np.array([0.0, 7.0]), other)
            assert found is not None, (source, target)
            np.testing.assert_allclose(
                found(np.array([0.0, 7.0])), expected, 1e-6, 1e-9, err_msg=f"{source} to {target}"
            )
        else:
            assert found is None, (source, target)


@pytest.mark.parametrize("text", ["dB", "dBZ", "m//s", "/s", "(m", "m/0", "hours since 2000", "m?"])
def test_what_is_not_a_linear_unit_is_not_converted(text):
    assert [conversion(text, other) for other in ("1", "m", "s", "m/s", "s-1")] == [None] * 5


@settings(max_examples=200)
@given(st.text("mskgKCdeh_µ°%()/.*^- 0129²", max_size=8))
def test_any_text_is_converted_or_declined(text):
    found = conversion(text, "m/s")
    assert found is None or np.isfinite(found).all()


@pytest.mark.parametrize(
    ("source", "target", "ten_becomes"),
    [
        ("(0 - 1)", "%", 1000),
        ("mm/3hr", "mm/h", 10 / 3),
        ("mm per 6 hours", "mm/24h", 40),
        ("Kg/m^2/s", "kgm-2s-1", 10),
        ("m of water equivalent s**-1", "mms-1", 1e4),
        ("gpm", "dam", 1),
        ("Wm-2", "W m**-2", 10),
        ("ms⁻¹", "kmph", 36),
        ("l/m2", "mm", 10),
        ("1.e6 J m-1 s-1", "MW/m", 10),
        ("deg C/decade", "K/century", 100),
        *((tenths, "K", 274.15) for tenths in ("1/10 degC", "°C/10", "degC*0.1", "0.1 deg C")),
        ("degF/10", "degC", -31 / 1.8),
    ],
)
def test_spellings_of_common_files(source, target, ten_becomes):
    assert conversion(source, target)(10.0) == pytest.approx(ten_becomes)


@pytest.mark.parametrize(
    ("source", "target"),
    [("cms", "m"), ("mmph", "m/s"), ("Grad", "degree"), ("degC*10", "K"), ("mos", "s")],
)
def test_an_unknown_spelling_is_no_prefix_and_unit(source, target):
    assert conversion(source, target) is None


def test_amounts_are_known_in_any_spelling():
    amounts = ("kt", "m/sec", "meters per second", "Inches", "l/m2", "mg/m3", "kg m**-2", "0.1 mm")
    assert all(map(measures_amount, amounts))
    assert not any(map(measures_amount, ("K", "hPa", "m", "ft", "W m-2", "", "unknown")))
    wind = np.exp(panel(4, 200, **AR)).assign_attrs(units="m s**-1", standard_name="unknown")
    assert wind.tvstarma.fit(J=0).tvstarma.simulate(200).min() == 0


def test_a_months_total_is_no_daily_rate_in_silence():
    with pytest.warns(tv.FitWarning, match="days_in_month"):
        in_units_of({"units": "mm/day"}, {"units": "mm/month"}, "rain", 365.25 / 12)


@pytest.mark.parametrize("attrs", [{}, {"units": ""}])
def test_no_units_are_invented(attrs):
    fit = panel(4, 100, **AR).drop_attrs(deep=False).assign_attrs(attrs).tvstarma.fit(J=0)
    results = (fit.observed, fit.residual, fit.sigma2, fit.tvstarma.forecast(1).forecast)
    assert [x.name for x in results if "units" in x.attrs] == []
    assert fit.phi.units == "1"


def test_differences_of_temperature_say_so():
    fit = panel(4, 100, **AR).assign_attrs(units="degC").tvstarma.fit(J=0)
    assert fit.residual.units_metadata == "temperature: difference"
    assert "units_metadata" not in fit.observed.attrs


def test_a_direction_is_seen_in_an_unknown_unit():
    wind = ((350 + 50 * panel(4, 400, **AR)) % 360).assign_attrs(units="Grad")
    with pytest.warns(tv.FitWarning, match="direction"):
        wind.tvstarma.fit(J=0)
