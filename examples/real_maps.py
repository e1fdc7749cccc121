"""Draw the maps of memory over the United States and the Pacific, and print their summaries.

    python examples/real_maps.py PANELS --output docs/figures

PANELS is a folder with us_daily.nc and pacific_sst.nc.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr
from common import parser, save

import xtvstarma as tv

options = parser(__doc__)
options.add_argument("panels", type=Path)
arguments = options.parse_args()
MODEL = {"weights": tv.weights.InverseDistance(k=8), "cycles": "year", "local": True}

heat = xr.load_dataset(arguments.panels / "us_daily.nc").tmax
sea = xr.load_dataset(arguments.panels / "pacific_sst.nc").ssta
steps = heat.tvstarma.homogenize()
memory, travel = (
    heat.tvstarma.memory(station_steps=steps),
    heat.tvstarma.travel(station_steps=steps),
)
print(memory.tvstarma.summary(), travel.tvstarma.summary(), sep="\n\n", end="\n\n")
figure, (left, right) = plt.subplots(1, 2, figsize=(12, 3.4), layout="compressed")
memory.tvstarma.plot.memory(change=False, ax=left)
travel.tvstarma.plot.travel(change=False, ax=right)
save(figure, arguments.output, "us_memory.png", dpi=100)
seasons = heat.tvstarma.travel(by="season", station_steps=steps)
save(seasons.tvstarma.plot.travel()[0].figure, arguments.output, "us_travel_seasons.png", dpi=80)

records = {
    "us_maps": (steps.adjusted.rename("tmax"), "seasonal"),
    "pacific_maps": (sea, "mean"),
}
for name, (data, center) in records.items():
    fit = data.tvstarma.fit(center=center, **MODEL)
    print(fit.tvstarma.summary(), end="\n\n")
    print(
        fit.tvstarma.maps().sel(term="persistence").to_dataframe().describe().round(2).to_string()
    )
    save(fit.tvstarma.plot.maps()[0].figure, arguments.output, f"{name}.png", dpi=100)
