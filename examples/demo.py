"""Find what changes in the Irish wind, fill a gap, and forecast. Writes a fit and three figures."""

from common import parser, save

import xtvstarma as tv

output = parser(__doc__).parse_args().output
wind = tv.datasets.irish_wind().wind_speed
truth = wind.loc["BIR", "1975-03"].copy()
wind.loc["BIR", "1975-03"] = float("nan")
scale = {"transform": "sqrt", "center": "seasonal"}

fit = wind.tvstarma.fit(method="likelihood", cycles="year", **scale)
print(fit.tvstarma.summary())
save(fit.tvstarma.plot(), output, "overview.png")

mended = fit.tvstarma.fill()
gap = mended.sel(station="BIR", time="1975-03")
inside = int(((gap.lower <= truth) & (truth <= gap.upper)).sum())
miss = float(abs(gap.filled - truth).mean())
print(f"\nMarch 1975 was hidden at Birr. Its fills are off by {miss:.1f} knots on average,")
print(f"and {inside} of its 31 days lie in their 90% intervals.")
save(mended.tvstarma.plot.fill("BIR").figure, output, "fill.png")

forecaster = wind.tvstarma.fit(weights=tv.weights.Learned(), **scale)
week = forecaster.tvstarma.forecast(7).sel(station="DUB").to_dataframe()
print(f"\nThe next week at Dublin, in knots:\n{week[['forecast', 'lower', 'upper']].round(1)}")
save(forecaster.tvstarma.plot.forecast(7, "DUB").figure, output, "forecast.png")

fit.to_netcdf(output / "irish_wind_fit.nc")
print(f"Wrote {output / 'irish_wind_fit.nc'}")
