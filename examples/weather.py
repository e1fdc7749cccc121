"""Made-up weather whose memory and motion are known, for the studies of memory and travel."""

import numpy as np
import pandas as pd
import xarray as xr

KM_PER_DEGREE = 111.195


def stations(values, lat, lon, start="1990-01-01", freq="D"):
    coords = {
        "time": pd.date_range(start, periods=len(values), freq=freq),
        "station": [f"s{i}" for i in range(len(lat))],
        "lat": ("station", lat),
        "lon": ("station", lon),
    }
    return xr.DataArray(values, coords, ("time", "station"), "t")


def scattered(n, rng):
    return rng.uniform(30, 48, n), rng.uniform(-120, -75, n)


def shared_shocks(lat, lon, n_times, rng, km=800):
    a, b = np.radians(lat), np.radians(lon)
    points = 6371 * np.c_[np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)]
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    return rng.standard_normal((n_times, len(lat))) @ np.linalg.cholesky(np.exp(-distance / km)).T


def carried(shocks, memory):
    """z(t) = memory(t) z(t − 1) + shock(t), from a stationary start."""
    z, memory = shocks.copy(), np.broadcast_to(memory, shocks.shape)
    z[0] /= np.sqrt(1 - memory[0] ** 2)
    for t in range(1, len(z)):
        z[t] += memory[t] * z[t - 1]
    return z


def lasting(seed, n=200, n_times=7305):
    """Memory that varies with longitude, and rises by up to 0.2 in a bump. With its truth."""
    rng = np.random.default_rng(seed)
    lat, lon = scattered(n, rng)
    mean = 0.6 + 0.12 * np.cos(np.pi * (lon + 120) / 45)
    bump = np.exp(-(((lat - 36) / 5) ** 2) - ((lon + 90) / 7) ** 2)
    u = np.linspace(-0.5, 0.5, n_times)[:, None]
    z = carried(shared_shocks(lat, lon, n_times, rng), mean + 0.2 * bump * u)
    return stations(z, lat, lon), mean, bump


def moving_waves(x, y, steps, rng, km=900, smoothness=0.5, n_waves=300, noise=0.3, kept=0.8):
    """Plane waves of a Matérn field, which move by (time, 2) steps and are partly kept."""
    spread = np.sqrt(2 * smoothness / rng.chisquare(2 * smoothness, (n_waves, 1)))
    numbers = rng.standard_normal((n_waves, 2)) * spread / km
    waves = rng.standard_normal((len(steps), n_waves, 2)).view(complex)[..., 0]
    waves[1:] *= np.sqrt(1 - kept**2)
    for t in range(1, len(steps)):
        waves[t] += kept * np.exp(-1j * (numbers @ steps[t])) * waves[t - 1]
    phases = numbers @ np.array([x, y])
    z = (waves.real @ np.cos(phases) - waves.imag @ np.sin(phases)) / np.sqrt(n_waves)
    return z + noise * rng.standard_normal(z.shape)


def travelling(seed, east, north=0.0, n=150, n_times=4000, slowing=0.0, smoothness=0.5, at=39):
    """Weather that moves over Mercator's map, around the latitude ``at``.

    With its true velocities, as east + i north. At 39°N they differ by 30% across the network.
    """
    rng = np.random.default_rng(seed)
    lat, lon = scattered(n, rng)
    middle = np.cos(np.radians(at))
    lat, lon = lat + at - 39, lon * np.cos(np.radians(39)) / middle
    x = KM_PER_DEGREE * middle * lon
    y = KM_PER_DEGREE * middle * np.degrees(np.arcsinh(np.tan(np.radians(lat))))
    speed = np.hypot(east, north) or 1
    shares = 1 - slowing / speed * np.linspace(-0.5, 0.5, n_times)
    z = moving_waves(x, y, np.outer(shares, [east, north]), rng, smoothness=smoothness)
    return stations(z, lat, lon), (east + 1j * north) * np.cos(np.radians(lat)) / middle


def travelling_grid(seed, cells_a_step, size=40, n_times=1500, km=600, degrees=0.5):
    """The same on a grid at the equator, moving east. With its true speed."""
    rng = np.random.default_rng(seed)
    axis = degrees * (np.arange(size) - size / 2)
    y, x = (KM_PER_DEGREE * a.ravel() for a in np.meshgrid(axis, axis, indexing="ij"))
    speed = cells_a_step * degrees * KM_PER_DEGREE
    z = moving_waves(x, y, np.tile([speed, 0], (n_times, 1)), rng, km, smoothness=1.5)
    coords = {"time": pd.date_range("1990", periods=n_times), "lat": axis, "lon": axis}
    return xr.DataArray(z.reshape(-1, size, size), coords, name="t"), speed


def ensemble(seed, n_members=20, n_years=151, shape=(10, 12)):
    """Curved warming, and a memory of 0.45 that falls by 0.2 in the northern half only."""
    rng = np.random.default_rng(seed)
    lats, lons = np.linspace(20, 65, shape[0]), np.linspace(0, 55, shape[1])
    lat, lon = (a.ravel() for a in np.meshgrid(lats, lons, indexing="ij"))
    u = np.linspace(0, 1, n_years)[:, None]
    memory = 0.45 - 0.2 * (lat > lats.mean()) * (u - 0.5)
    members = [
        carried(shared_shocks(lat, lon, n_years, rng), memory) + 5 * u**3 for _ in range(n_members)
    ]
    coords = {
        "member": [f"r{i + 1}" for i in range(n_members)],
        "time": xr.date_range("1950", periods=n_years, freq="YS", use_cftime=True),
        "lat": lats,
        "lon": lons,
    }
    return xr.DataArray(np.reshape(members, (n_members, n_years, *shape)), coords, name="tas")
