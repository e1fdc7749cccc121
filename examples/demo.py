"""Fit the Irish wind data, print the summary, and write the fit and a figure of its curves."""

from common import parser, save

import xtvstarma as tv

arguments = parser(__doc__).parse_args()
wind = tv.datasets.irish_wind()
# The changes in this record are too slight to help a forecast, so the default penalty would keep
# the curves flat. A light one shows them.
fit = wind.tvstarma.fit("wind_speed", ar=1, ma=1, transform="sqrt", center="seasonal", penalty=1e-3)
print(fit.tvstarma.summary())

save(fit.tvstarma.plot.curves()[0].figure, arguments.output, "irish_wind_curves.png")
fit.to_netcdf(arguments.output / "irish_wind_fit.nc")
print(f"Wrote {arguments.output / 'irish_wind_fit.nc'}")
