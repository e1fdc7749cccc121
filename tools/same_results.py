"""Check that a change leaves every number as it was at an earlier commit.

    python tools/same_results.py COMMIT [CASE ...]

Each case runs once with the package as it was at COMMIT, and once as it is now. The earlier results
are kept under build/. The cases on real panels run only where XTVSTARMA_TEST_DATA is set.
"""

import io
import os
import subprocess
import sys
import tarfile
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

ROOT = Path(__file__).resolve().parent.parent
TOLERANCE = 1e-9  # relative to the largest value of each variable, or absolute where that is small


def with_gaps(data, share):
    return data.where(np.random.default_rng(0).random(data.shape) >= share)


def all_that_a_fit_says(fit):
    """The fit, and the results of the verbs that take nothing else."""
    verbs = fit.tvstarma
    results = [fit, verbs.maps(), verbs.decompose(), verbs.bands(simultaneous=True)]
    results += [verbs.stability(), verbs.summary()]
    if "beta" not in fit:
        results += [verbs.forecast(5), verbs.simulate(20)]
    if fit.sizes["component"] > 1:
        results += [verbs.test_constancy(), verbs.breaks()]
    return results


def simulated_cases(tv):
    wind = tv.datasets.irish_wind().wind_speed
    short = wind.isel(time=slice(1500))
    holed = with_gaps(short, 0.15)
    rng = np.random.default_rng(0)
    lat, lon = rng.uniform(37, 48, 60), rng.uniform(-103, -83, 60)
    field = tv.simulate(lat, lon, 1500, phi=[lambda u: 0.3 + 0.3 * u, 0.2], correlation_km=500).z
    field = field + 0.4 * field.shift(time=1).fillna(0) * (field.lon > -93)
    starts = xr.DataArray(rng.integers(-200, 1300, 60), dims="station")
    steps = xr.DataArray(np.arange(1500), dims="time")
    relay = field.where((steps >= starts) & (steps < starts + 500))
    rain = (short - 9).clip(0).round(1)
    index = short.mean("station").rename("index").shift(time=2)
    east = (field.lon > -93).values

    def fit(data, **options):
        return lambda: all_that_a_fit_says(data.tvstarma.fit(**options))

    return {
        "shared": fit(wind, transform="sqrt", center="seasonal", cycles="year"),
        "period": fit(wind, period="year", J=2, errors="robust", trend=True, standardize=True),
        "arma": fit(short, ma=1),
        "gaps": fit(holed, ma=1, exog=index),
        "many_gaps": fit(with_gaps(field, 0.6), weights=tv.weights.InverseDistance(k=8)),
        "relay": fit(relay, weights=tv.weights.InverseDistance(k=8)),
        "learned": fit(holed, weights=tv.weights.Learned(4, lags=2)),
        "lazy": fit(holed.chunk(time=400), ma=1),
        "likelihood": fit(wind, method="likelihood", cycles="year"),
        "likelihood_gaps": fit(holed, method="likelihood", ma=1),
        "kalman": fit(short, method="kalman", ma=1, J=2),
        "local": fit(field, local=True),
        "local_wind": fit(wind, local=True, center="seasonal", cycles="year"),
        "local_gaps": fit(with_gaps(field, 0.1), local=True, method="likelihood"),
        "regions": fit(field, regions=east, ma=1),
        "rain": fit(with_gaps(rain, 0.05), transform="rain", center="seasonal", J=2),
        "rain_local": fit(rain, transform="rain", local=True, J=2),
        "checks": lambda: [
            holed.tvstarma.acf(),
            holed.tvstarma.pacf(),
            holed.tvstarma.fit().tvstarma.test_whiteness(),
            holed.tvstarma.select().table.to_string(),
            short.tvstarma.fit().tvstarma.spectrum(),
            short.tvstarma.fit().tvstarma.impulse_response("VAL"),
            holed.tvstarma.fit(ma=1).tvstarma.predict(wind),
            holed[:, :100].tvstarma.regressors(J=1, weights=tv.weights.Learned(3)),
        ],
        "backtest": lambda: [holed.tvstarma.backtest(), rain.tvstarma.backtest(transform="rain")],
        "fill": lambda: [holed.tvstarma.fill(draws=2), holed.tvstarma.fit(ma=1).tvstarma.fill()],
        "outliers": lambda: [holed.tvstarma.outliers()],
        "mend_rain": lambda: [
            with_gaps(rain, 0.05).tvstarma.fill(transform="rain", draws=1),
            rain.tvstarma.outliers(transform="rain"),
        ],
        "homogenize": lambda: [wind.tvstarma.homogenize(transform="sqrt")],
    }


def real_cases(folder):
    def panel(name):
        return xr.load_dataset(Path(folder, "panels", f"{name}.nc"))

    def midwest(name):
        return panel("ghcn_midwest_30")[name].isel(time=slice(2000))

    def beijing(name):
        return panel("beijing12")[name].isel(time=slice(4000))

    return {
        "real_local": lambda: all_that_a_fit_says(
            panel("us_daily")
            .tmax.isel(time=slice(4000))
            .tvstarma.fit(center="seasonal", local=True)
        ),
        "real_short_records": lambda: [panel("colorado").tmax.tvstarma.fit(center="seasonal")],
        "real_faults": lambda: [
            midwest("tmax").tvstarma.outliers(),
            midwest("prcp").tvstarma.outliers(),
            beijing("pm25").tvstarma.outliers(),
            beijing("o3").tvstarma.fill(),
        ],
        "real_steps": lambda: [
            panel("ghcn_midwest_30").tmax.tvstarma.homogenize(),
            panel("ghcn_midwest_30").prcp.tvstarma.homogenize(transform="rain"),
            panel("colorado").tmax.isel(station=slice(80)).tvstarma.homogenize(),
        ],
    }


def as_arrays(results):
    """Every variable and coordinate of some results by name. Anything else is kept as its text."""
    arrays = {}
    for number, result in enumerate(results):
        if isinstance(result, xr.DataArray):
            result = result.to_dataset(name="values")
        if not isinstance(result, xr.Dataset):
            arrays[f"{number} text"] = np.array(str(result))
            continue
        for name, variable in result.variables.items():
            values = variable.values
            is_number = values.dtype.kind in "biuf"
            if name != "settings_text":
                arrays[f"{number} {name}"] = values.astype(float if is_number else str)
    return arrays


def run_cases(folder, names, again):
    """Run the cases with whichever package is first on the path, and save their results."""
    import xtvstarma as tv

    cases = simulated_cases(tv)
    if real_data := os.environ.get("XTVSTARMA_TEST_DATA"):
        cases |= real_cases(real_data)
    for name in names or cases:
        path = Path(folder, f"{name}.npz")
        if again or not path.exists():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                arrays = as_arrays(cases[name]())
            said = sorted({str(x.message) for x in caught if x.category is tv.FitWarning})
            np.savez(path, warnings=np.array("\n".join(said)), **arrays)


def differences(before, after):
    """A line for each earlier variable that is gone or has changed."""
    for name in before:
        if name not in after or before[name].shape != after[name].shape:
            yield f"{name} is gone, or has another shape"
        elif before[name].dtype.kind == "U":
            if not np.array_equal(before[name], after[name]):
                yield f"{name} reads differently"
        else:
            old, new = before[name], after[name]
            size = np.abs(old[np.isfinite(old)]).max(initial=1)
            if not np.allclose(new, old, rtol=0, atol=TOLERANCE * size, equal_nan=True):
                yield f"{name} differs by {np.nanmax(np.abs(new - old)):.2g}"


def package_at(commit):
    """A folder that holds the package as it was at this commit."""
    folder = ROOT / "build" / commit
    if not (folder / "xtvstarma").is_dir():
        archive = subprocess.check_output(["git", "archive", commit, "xtvstarma"], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    return folder


def main(commit, *names):
    earlier = package_at(commit)
    before, after = earlier / "results", ROOT / "build" / "results"
    for package, folder in ((earlier, before), (ROOT, after)):
        folder.mkdir(parents=True, exist_ok=True)
        arguments = (str(folder), names, folder == after)
        program = f"import same_results; same_results.run_cases{arguments}"
        environment = os.environ | {"PYTHONPATH": str(ROOT / "tools"), "OMP_NUM_THREADS": "1"}
        subprocess.run([sys.executable, "-c", program], cwd=package, env=environment, check=True)
    changed = 0
    for name in names or sorted(path.stem for path in before.glob("*.npz")):
        lines = list(differences(*(np.load(x / f"{name}.npz") for x in (before, after))))
        print(f"{name}: {'; '.join(lines) or 'equal'}")
        changed += bool(lines)
    return changed


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
