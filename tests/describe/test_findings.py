"""What a fit says of itself must agree with its data, and with its other verbs."""

import numpy as np
import pytest
import scipy.signal
import xarray as xr
from support import grid, panel, series

import xtvstarma as tv


def words(fit):
    return " ".join(str(fit.tvstarma.summary()).split())


def test_a_station_that_changes_alone_is_counted_alike_everywhere():
    z = panel(30, 2000, phi=0.3, correlation_km=800)
    for t in range(1000, 2000):
        z.values[t, 7] += 0.5 * z.values[t - 1, 7]
    fit = z.tvstarma.fit(local=True)
    maps = fit.tvstarma.maps().sel(term="persistence")
    assert np.flatnonzero(maps.alone).tolist() == [7]
    assert not maps.significant.any()
    assert "marks 1 of 30 stations as alone" in words(fit)
    (ax,) = fit.tvstarma.plot.maps(variables="change")
    assert "crossed: 1 changing alone" in " ".join(ax.get_xlabel().split())
    assert [len(x.get_offsets()) for x in ax.collections if x.get_gid() == "alone"] == [1]
