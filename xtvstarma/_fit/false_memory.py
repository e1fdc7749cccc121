"""Three things that make a fit misstate the data's memory: cycles, trends, and the likelihood.

A cycle or a trend that is left in the anomalies follows itself closely, so a model takes it for
memory. With a share s of the variance, it moves the lag-1 autocorrelation r to about r + s (1 − r).
Each is named if its share is large enough to matter, and is far beyond what lingering weather would
give by chance. That chance is judged by the spectrum of a first-order autoregression,

    S(ω) = (1 − r²) / (1 − 2 r cos ω + r²),

and for a trend also by the power in the next faster cosines, since real weather is often redder.

All this reads the few whole series that the fit's last pass keeps, so it needs no pass of its own.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._estimators.result import FitResult
from .._numerics.checks import is_own_model, warn
from .._numerics.harmonics import harmonics
from .._numerics.slow_noise import TREND_COSINES
from .._panel.centring import Centring, Cycle
from .._panel.scaling import TRANSFORMS
from .._panel.timeaxis import TimeAxis

# A tenth of the variance makes anomalies seem to last a tenth longer. A trend matters sooner,
# because it is largest at the record's ends, and so passes for a change as well.
_LEAST_CYCLE_SHARE = 0.1
_LEAST_TREND_SHARE = 0.05
_N_HARMONICS = 2
_N_TIME_BINS = 128
_N_NOISE_COSINES = 16
# These are multiples of the power that chance gives. By F(1, 16), chance passes 20 once in 2,600.
_CLEAR_TREND_RATIO = 20
_CLEAR_CYCLE_RATIO = 5
_FEW_CYCLES = 4  # With so few, slow weather can mimic a cycle, and that ratio is doubled.
_DETRENDING_BIAS_STEPS = 8  # Removing a cubic lowers r by up to this, over the number of times.
# The likelihood is doubted if scaling its predictions would remove this share of their errors.
_NOTABLE_ERROR_SHARE = 0.05
_CLEAR_SCALING_ERRORS = 5  # standard errors of that scale, were all the stations one series

_TREND_WORDS = {"line": "a trend", "curve": "a curved trend"}
_CYCLE_WORDS = {"year": "an annual cycle", "day": "a daily cycle"}


def with_memory_warnings(result: FitResult) -> FitResult:
    """Warn of what distorts this fit's memory, and keep the warnings among its notes."""
    transform = result.problem.settings.transform
    # Latent values are centred by a climate of their own, which has its own check of cycles.
    is_latent = transform is not None and TRANSFORMS[transform].inverse is None
    if is_own_model() or is_latent:
        return result
    z, residual = np.concatenate(result.totals.watched, axis=1)
    sentences = [
        x for x in (_of_leftovers(result, z, residual), _of_method(result, z, residual)) if x
    ]
    for sentence in sentences:
        warn(sentence)
    all_warnings = " ".join([result.notes["warnings"], *sentences]).strip()
    return replace(result, notes=result.notes | {"warnings": all_warnings})


def _of_leftovers(result: FitResult, z: np.ndarray, residual: np.ndarray) -> str:
    """A sentence on the cycles and trend in (time, station) anomalies, and what removes them."""
    axis, centring = result.problem.layout.axis, result.problem.settings.centring
    if centring.ensemble:
        return ""
    shares = _clear_shares(z, axis, centring)
    least = dict.fromkeys(_CYCLE_WORDS, _LEAST_CYCLE_SHARE)
    found = [name for name, share in shares.items() if share >= least.get(name, _LEAST_TREND_SHARE)]
    if found and result.problem.covariates:  # What a covariate explains is not taken for memory.
        unexplained = _clear_shares(residual, axis, centring)
        found = [name for name in found if name in unexplained]
    if not found:
        return ""

    options = []
    if "year" in found or "day" in found:
        has_days = "day" in found or "day" in centring.cycles(axis)
        options.append('center="climatology"' if has_days else 'center="seasonal"')
    if "curve" in found:
        options.append('trend="smooth"')
        found = [name for name in found if name != "line"]
    elif "line" in found:
        options.append('trend="smooth"' if "curve" in shares else "trend=True")
    what = " and ".join((_CYCLE_WORDS | _TREND_WORDS)[name] for name in found)
    return (
        f"The anomalies still hold {what}, which the model takes for memory, and may take for a "
        f"change in memory. Fit with {' and '.join(options)}."
    )


def _clear_shares(values: np.ndarray, axis: TimeAxis, centring: Centring) -> dict[str, float]:
    """The mean share of the variance in each cycle or trend that stands out from the weather.

    ``values`` are (time, station), with NaN in gaps. Each is judged with those before it removed.
    """
    seen = np.isfinite(values.T)
    series = _standardised(values.T, seen)
    shares: dict[str, float] = {}
    if not series.any():
        return shares
    removed = centring.cycles(axis)
    removable = Centring("climatology", False, None).cycles(axis) if axis.clock.calendar else ()
    for cycle in (cycle for cycle in removable if cycle not in removed):
        rest = _without_cycle(series, seen, axis, cycle)
        share = 1 - float(np.vdot(rest, rest) / np.vdot(series, series))
        if share < _LEAST_CYCLE_SHARE / 10:  # which is too small to hide anything else
            continue
        series = _standardised(rest, seen)
        steps = axis.cycle_length(cycle)
        noise = _spectrum(_autocorrelation(series, seen), 2 * np.pi / steps)
        by_chance = 2 * _N_HARMONICS * noise * (1 - share) * len(seen) / seen.sum()
        if share > _CLEAR_CYCLE_RATIO * (1 + _FEW_CYCLES * steps / len(axis)) * by_chance:
            shares[str(cycle)] = share
    if centring.trend != "smooth" and series.any():
        shares |= _trend_shares(series, seen)
        if centring.trend:
            shares.pop("line", None)
        if len(Centring(None, "smooth", None).names(axis)) < 3:  # too short for a curved trend
            shares.pop("curve", None)
    return shares


def _standardised(series: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """(station, time) series with a mean of 0 and a sum of squares of 1, and zeros in the gaps."""
    series = np.where(seen, series, 0.0)
    series -= series.sum(axis=1, keepdims=True) / np.maximum(seen.sum(axis=1, keepdims=True), 1)
    series *= seen
    series /= np.sqrt(np.maximum(np.einsum("it,it->i", series, series), 1e-300))[:, None]
    return series


def _autocorrelation(series: np.ndarray, seen: np.ndarray) -> float:
    """The pooled lag-1 autocorrelation of standardised (station, time) series."""
    paired_share = np.count_nonzero(seen[:, 1:] & seen[:, :-1]) / np.count_nonzero(seen)
    products = np.einsum("it,it->", series[:, 1:], series[:, :-1])
    return float(products / max(paired_share * np.vdot(series, series), 1e-300))


def _spectrum(r: float, frequency: np.ndarray | float) -> np.ndarray:
    r = min(max(r, 0), 0.9999)
    return (1 - r**2) / (1 - 2 * r * np.cos(frequency) + r**2)


def _without_cycle(
    series: np.ndarray, seen: np.ndarray, axis: TimeAxis, cycle: Cycle
) -> np.ndarray:
    """What least squares on a cycle's first harmonics leaves of (station, time) series."""
    waves = harmonics(_N_HARMONICS, axis.phase(cycle, np.arange(len(axis))))
    design = np.vstack([np.ones(len(axis)), waves])
    grams = design @ design.T if seen.all() else (design * seen[:, None]) @ design.T
    ridge = 1e-9 * len(axis) * np.eye(len(design))  # for waves that the steps cannot resolve
    coef = np.linalg.solve(grams + ridge, (series @ design.T)[..., None])[..., 0]
    return (series - coef @ design) * seen


def _trend_shares(series: np.ndarray, seen: np.ndarray) -> dict[str, float]:
    """The shares of a straight line, and of a cubic's bends, where they stand out."""
    n_times = series.shape[1]
    n_bins, n_functions = min(n_times, _N_TIME_BINS), 1 + TREND_COSINES + _N_NOISE_COSINES
    if n_bins < n_functions:
        return {}
    edges = np.arange(n_bins + 1) * n_times // n_bins
    root_widths, u = np.sqrt(np.diff(edges)), (edges[1:] + edges[:-1]) / (2 * n_times)
    binned = np.add.reduceat(series, edges[:-1], axis=1) / root_widths

    # Function k has about k half waves: first the powers of u, and then cosines.
    k = np.arange(n_functions)
    functions = np.where(
        k <= TREND_COSINES, (u[:, None] - 0.5) ** k, np.cos(np.pi * np.outer(u, k))
    )
    orthonormal = np.linalg.qr(functions * root_widths[:, None])[0]
    shares = np.square(binned @ orthonormal).mean(axis=0)
    slow = (binned @ orthonormal[:, : TREND_COSINES + 1]) @ orthonormal[:, : TREND_COSINES + 1].T
    rest = (series - np.repeat(slow / root_widths, np.diff(edges), axis=1)) * seen
    r = _autocorrelation(rest, seen) + _DETRENDING_BIAS_STEPS / n_times
    whitened = shares / _spectrum(r, np.pi * k / n_times)
    least = _CLEAR_TREND_RATIO * whitened[TREND_COSINES + 1 :].mean()
    parts = {"line": slice(1, 2), "curve": slice(2, TREND_COSINES + 1)}
    return {name: float(shares[x].sum()) for name, x in parts.items() if whitened[x].mean() > least}


def _of_method(result: FitResult, z: np.ndarray, residual: np.ndarray) -> str:
    """A sentence if the likelihood's predictions are clearly too timid or too bold.

    The likelihood weighs the contrasts between neighbours most. Where those fade sooner than the
    weather does, and the model has no terms to say so, it gives the contrasts' memory.
    """
    if result.variance is None:
        return ""
    seen = np.isfinite(residual)
    errors, predictions = residual[seen], (z - residual)[seen]
    cross = errors @ predictions
    share = cross**2 / max((errors @ errors) * (predictions @ predictions), 1e-300)
    by_chance = 1 / max(int(seen.any(axis=1).sum()), 1)
    if not share > max(_NOTABLE_ERROR_SHARE, _CLEAR_SCALING_ERRORS**2 * by_chance):
        return ""
    remedy = "Use" if result.problem.items else "Give it weights, or use"
    return (
        f"These curves {'understate' if cross > 0 else 'overstate'} the stations' memory: the "
        f"anomalies are {1 + cross / (predictions @ predictions):.1f} times their predictions. The "
        "likelihood follows the contrasts between neighbours, whose memory differs from the "
        f"weather's. {remedy} least squares; memory() says how long an anomaly lasts."
    )
