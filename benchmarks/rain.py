"""Rain fits on the real Midwest panel."""

from functools import partial

from common import race, real_panel, times_as_long

import xtvstarma as tv


def rain():
    data = real_panel("ghcn_midwest_all").prcp
    options = {"weights": tv.weights.Learned(), "center": "seasonal"}
    whole, third, logged = race(
        partial(data.tvstarma.fit, transform="rain", **options),
        partial(data[::3].tvstarma.fit, transform="rain", **options),
        partial(data.tvstarma.fit, transform="log10p1", **options),
        rounds=2,
    )
    times_as_long("rain, 315 × 7,304 with gaps, against log10p1", whole, logged, "30×")
    times_as_long("the same, against 105 stations", whole, third, "3.9×")
