"""How long does the Irish wind last, how does it travel, and did that change?

Writes a fit and five figures.
"""

import textwrap
import warnings

from common import parser, save

import xtvstarma as tv

MODEL = {"transform": "sqrt", "center": "seasonal", "method": "likelihood", "cycles": "year"}


def say(text):
    print(f"\n{textwrap.fill(text, 100)}", flush=True)


def jumps_in_words(fit):
    """The fit's jumps, and then any warning that comes with them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tv.FitWarning)
        jumps = fit.tvstarma.breaks().to_dataframe()
    for jump in jumps.itertuples():
        size, date = f"{jump.size:+.2f}", f"{jump.date:%B %Y}"
        print(f"   {jump.term} jumps by {size} in {date} (p = {jump.pvalue:.3f}).")
    if jumps.empty:
        print("   No curve jumps.")
    for warning in caught:
        say(f"Warning: {warning.message}")


output = parser(__doc__).parse_args().output
wind = tv.datasets.irish_wind().wind_speed
say("This is the daily wind at 12 Irish stations, from 1961 to 1978.")
memory, travel = wind.tvstarma.memory(transform="sqrt"), wind.tvstarma.travel(transform="sqrt")
print(f"\n{memory.tvstarma.summary()}\n\n{travel.tvstarma.summary()}")
save(memory.tvstarma.plot.memory()[0].figure, output, "memory.png")
save(travel.tvstarma.plot.travel()[0].figure, output, "travel.png")

first_lag = float(memory.autocorrelation.sel(lag=1).mean())
say(
    f"A day later, {first_lag:.2f} of an anomaly is still there. A fitted model splits that "
    "between phi[1,0], the coefficient on a station's own yesterday, and phi[1,1], that on its "
    "neighbours'. It can forecast, and it can show when those coefficients changed."
)

say("1. The record as it was measured")
raw = wind.tvstarma.fit(**MODEL)
jumps_in_words(raw)

say("2. Each station against its neighbours")
result = wind.tvstarma.homogenize(transform="sqrt")
steps = result[["step_station", "date", "size", "size_se"]].to_dataframe()
clearest = steps.loc[(steps["size"].abs() / steps.size_se).nlargest(4).index]
print(f"   There are {len(steps)} steps, at {steps.step_station.nunique()} stations. The clearest:")
for step in clearest.itertuples():
    station = result.sel(station=step.step_station)
    name, knots = station.station_name.item(), 2 * step.size * float(station.adjusted.mean()) ** 0.5
    print(
        f"   {name} ({step.step_station}) steps by about {knots:+.1f} knots in {step.date:%B %Y}."
    )

say("3. The record without those steps")
fit = result.adjusted.rename(wind.name).tvstarma.fit(**MODEL)
jumps_in_words(fit)
print(f"\n{fit.tvstarma.summary()}")

say("4. What is left")
with warnings.catch_warnings():
    warnings.simplefilter("ignore", tv.FitWarning)  # the one about the stations, as above
    for name, model in (("As measured", raw), ("Without the steps", fit)):
        slow = model.tvstarma.decompose().phi_slow.sel(time_lag=1, space_lag=0)
        span = float(slow.max() - slow.min())
        pvalue = float(model.tvstarma.test_constancy().pvalue.sel(term="phi[1,0]", part="slow"))
        verdict = "strong" if pvalue < 0.01 else "weak" if pvalue < 0.1 else "no"
        print(
            f"   {name}, phi[1,0] varies by {span:.2f} over the years (p = {pvalue:.3f}):", end=" "
        )
        print(f"{verdict} evidence of change.")

save(result.tvstarma.plot.homogenize().figure, output, "steps.png")
save(result.tvstarma.plot.homogenize(clearest.step_station.iloc[0]).figure, output, "station.png")
save(fit.tvstarma.plot(), output, "overview.png")
fit.to_netcdf(output / "irish_wind_fit.nc")
print(f"\nWrote {output / 'irish_wind_fit.nc'}")
