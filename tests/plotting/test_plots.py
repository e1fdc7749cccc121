import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pyproj
import pytest
import xarray as xr
from support import close, panel

DATA = panel(gaps=0.05).assign_attrs(units="mm")
FIT = DATA.tvstarma.fit(ma=1)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def drawn_text(figure):
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(svg := io.StringIO(), format="svg")
    return svg.getvalue()


@pytest.mark.parametrize(
    "name", ["curves", "stability", "forecast", "spectrum", "network", "variance", "acf", "pacf"]
)
def test_each_plot_draws_on_the_axes_it_is_given(name):
    figure, ax = plt.subplots()
    assert np.ravel(getattr(FIT.tvstarma.plot, name)(ax=ax))[0] is ax
    assert ax.has_data()
    assert ax.get_ylabel()
    assert plt.get_fignums() == [figure.number]


def test_curves_and_fans_show_the_fits_numbers():
    close(FIT.tvstarma.plot.curves()[1].lines[1].get_ydata(), FIT.theta[:, 0, 1])
    ax = FIT.tvstarma.plot.forecast(4, "S03")
    close(ax.lines[0].get_ydata(), DATA[-30:, 3])
    close(ax.lines[1].get_ydata(), FIT.tvstarma.forecast(4).forecast[:, 3])
    assert "[mm]" in ax.get_ylabel()


def test_users_text_is_not_read_as_mathematics():
    names = [rf"$\no{i}$" for i in range(6)]
    data = DATA.assign_coords(station=names).assign_attrs(long_name=r"$\bad{$ cost", units="$")
    fit = data.tvstarma.fit(exog={r"$\x$": np.sin(data.time.dt.day)})
    text = drawn_text(fit.tvstarma.plot())
    assert names[0] in text
    assert r"$\bad{$ cost" in text


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (xr.date_range("2000", periods=400, calendar="360_day", use_cftime=True), {}),
        (np.arange(400), {"period": 20}),
        (DATA.time.values, {"period": "year", "weights": []}),
    ],
)
def test_other_kinds_of_time_draw(times, options):
    plot = DATA.assign_coords(time=times).tvstarma.fit(**options).tvstarma.plot
    for figure in (plot(), plot.forecast(1).figure, plot.spectrum().figure):
        assert "<path" in drawn_text(figure)


def test_without_matplotlib_plotting_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        FIT.tvstarma.plot()


def test_the_skill_plot_shows_the_backtests_numbers():
    scores = DATA.tvstarma.backtest(steps=3, refits=1)
    by_lead, calibration = scores.tvstarma.plot.skill()
    total = (scores.crps * scores["count"]).sum("station")
    (line,) = (line for line in by_lead.lines if line.get_label() == "CRPS")
    close(line.get_ydata(), 1 - total.loc["model"] / total.loc["climatology"])
    close(calibration.lines[-1].get_ydata(), scores.calibration_frequency.sel(lead=3))
    with pytest.raises(ValueError, match="result of a backtest"):
        FIT.tvstarma.plot.skill()


@pytest.mark.parametrize("name", ["network", "variance"])
def test_maps_draw_in_the_projection_of_a_cartopy_axis(name):
    import cartopy.crs

    projection = cartopy.crs.LambertConformal()
    figure, ax = plt.subplots(subplot_kw={"projection": projection})
    assert getattr(FIT.tvstarma.plot, name)(ax=ax) is ax
    project = pyproj.Transformer.from_crs("EPSG:4326", projection, always_xy=True).transform
    close(ax.collections[-1].get_offsets().T, project(DATA.lon, DATA.lat), 1.0)
    assert "S03" in drawn_text(figure)
    assert ax.get_xlim()[1] - ax.get_xlim()[0] < 3e6


def test_cycles_stand_beside_the_slow_parts_and_a_jump_is_marked():
    data = panel(12, 1200, phi=[lambda u: 0.1 + 0.5 * (u > 0.4), 0.1])
    fit = data.tvstarma.fit(method="likelihood", cycles="year")
    slow, cycle, variance, _ = fit.tvstarma.plot.curves(breaks=True)
    parts = fit.tvstarma.decompose()
    close(slow.lines[0].get_ydata(), parts.phi_slow[:, 0, 0])
    close(cycle.lines[1].get_ydata(), parts.phi_cycle[0, :, 0, 1])
    close(variance.lines[0].get_ydata(), parts.variance_slow)
    assert slow.lines[1].get_xdata()[0] == fit.tvstarma.breaks().date[0]
    assert "jumps by" in drawn_text(fit.tvstarma.plot())


def test_fills_and_suspects_are_drawn_from_a_fit_or_a_result():
    result = FIT.tvstarma.fill()
    for source in (FIT, result):
        ax = source.tvstarma.plot.fill("S03", time=slice("2000-02", "2000-06"))
        drawn = np.fmax(ax.lines[0].get_ydata(), ax.lines[1].get_ydata())
        close(drawn, result.filled.sel(station="S03", time=slice("2000-02", "2000-06")))
    wrong = DATA.copy()
    wrong[200, 4] = 15
    ax = FIT.tvstarma.outliers(wrong).tvstarma.plot.outliers()
    assert 4 in ax.collections[0].get_offsets()[:, 1]


def test_names_on_a_map_do_not_overlap():
    close_by = DATA.assign_coords(lat=DATA.lat.copy(data=[40, 40, 40, 40, 45, 48]))
    close_by = close_by.assign_coords(lon=DATA.lon.copy(data=[0, 0.1, 0.2, 0.3, 9, 5]))
    ax = close_by.tvstarma.plot.network()
    ax.figure.canvas.draw()
    boxes = [name.get_window_extent() for name in ax.texts if name.get_visible()]
    assert len(boxes) >= 5
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * len(boxes)


def test_the_radius_of_a_fast_cycle_is_a_line_in_a_band():
    data = panel(steps=1200, phi=[lambda u: 0.5 + 0.3 * np.cos(400 * np.pi * u), 0.0])
    ax = data.tvstarma.fit(cycles=6, J=0, weights=[]).tvstarma.plot.stability()
    close(ax.lines[0].get_ydata(), 0.45, 0.06)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    close([band.min(), band.max()], [0.2, 0.8], 0.08)
