"""What varies in a fit, in time and from place to place, in plain words."""

from __future__ import annotations

import numpy as np

from .._check.constancy import LEVEL, Test, cycle_tests, slowly_changing
from .._format.reader import SavedFit
from .._homogenize.attribution import warn_of_steps
from .._local.departures import LocalDepartures
from .._model.cycles import Waves
from .._numerics.checks import internal_fit, listing, warn
from .._observation_types import observation_type
from .._panel.centring import Cycle
from .._panel.clocks import show_time
from .._prepare.regions import Regions
from .breaks import Break, curve_breaks, swayed
from .decompose import PHASES, Piece, cycle_words, phase_words, pieces
from .maps import PERSISTENCE, StationCurves

# These two keep the summary on one screen.
_MAX_SENTENCES = 8
_MAX_TERMS_ON_THE_MAP = 3
_CLEAR_ERRORS = 3.0  # the largest of many stations needs more than the usual 2 standard errors
_UNASKED_CYCLE_LEVEL = 0.01
_FLAT_EDF = 1.5  # with fewer effective parameters, a curve is all but constant
_NOTABLE_VARIANCE_RATIO = 1.2


def _where(saved: SavedFit, station: int) -> str:
    """Words for the place of one of the fitted stations."""
    places = saved.places
    if isinstance(places, Regions):
        return f"in {listing([places.names[places.member[station]]])}"
    stations, number = saved.stations, saved.keep[station]
    lat, lon = stations.sites.lat[number], stations.sites.east[number]
    position = f"{abs(lat):.1f}°{'NS'[int(lat < 0)]}, {abs(lon):.1f}°{'EW'[int(lon < 0)]}"
    if not stations.has_ids:
        return f"near {position}"
    return f"near {listing(stations.labels[[number]])} ({position})"


def _averages(curves: StationCurves) -> list[str]:
    """A sentence on where the last row, usually the persistence, is highest and lowest."""
    average = curves.average()
    name, values, errors = curves.names[-1], average.values[-1], average.errors[-1]
    high, low = int(values.argmax()), int(values.argmin())
    if values[high] - values[low] < _CLEAR_ERRORS * np.hypot(errors[high], errors[low]):
        return [f"On average, {name} does not clearly differ from place to place."]
    highest, lowest = (_where(curves.saved, station) for station in (high, low))
    if name != PERSISTENCE:
        return [f"{name} runs from {values[low]:.2g} {lowest} to {values[high]:.2g} {highest}."]
    sentence = (
        f"Persistence is highest {highest}, with {values[high]:.2f}, and lowest {lowest}, with "
        f"{values[low]:.2f}."
    )
    if values[high] > 1:
        sentence += " It can pass 1 at a station that varies more than its neighbours, or later."
    return [sentence]


def _cycles(curves: StationCurves) -> list[str]:
    sentences = []
    for cycle, functions in curves.cycles().items():
        (sizes, errors), peaks = curves.cycle(functions)
        clear = sizes[-1] > _CLEAR_ERRORS * errors[-1]
        if clear.any():
            most = int(np.argmax(sizes[-1] * clear))
            name = curves.names[-1].replace(PERSISTENCE, "Persistence")
            sentences.append(
                f"{name} follows {cycle_words(cycle)} "
                f"at {clear.sum():,} of {len(clear):,} stations, and most "
                f"{_where(curves.saved, most)}: there it varies by {sizes[-1, most]:.2g}, and "
                f"peaks {phase_words(cycle, peaks[-1, most])}."
            )
    return sentences


def _changes(curves: StationCurves) -> tuple[list[str], bool]:
    """Sentences on the changes that neighbours share, and whether there are any."""
    change, sentences = curves.change(), []
    _, found = curves.test(change, LEVEL)
    last_first = np.roll(np.arange(len(found)), 1)
    for row in [x for x in last_first if found[x].any()][:_MAX_TERMS_ON_THE_MAP]:
        for verb, sign in (("rose", 1), ("fell", -1)):
            sizes = found[row] * np.maximum(sign * change.values[row], 0)
            if sizes.any():
                sentences.append(
                    f"{curves.names[row].replace(PERSISTENCE, 'Persistence')} {verb} at "
                    f"{np.count_nonzero(sizes):,} of {len(sizes):,} stations, by up to "
                    f"{sizes.max():.2g} {_where(curves.saved, int(sizes.argmax()))}."
                )
    if not sentences and change.errors.any():
        return ["No group of stations shows a trend that stands out from the noise."], False
    return sentences, bool(sentences)


def geography(saved: SavedFit) -> tuple[list[str], bool]:
    """Sentences on where the curves differ, and whether they report a change."""
    places = saved.places
    if isinstance(places, Regions):  # each region's cycles and changes are told with its tests
        return _averages(StationCurves(saved)) if places.width > 1 else [], False
    if not isinstance(places, LocalDepartures):
        return [], False
    if not places.weights.any():
        return ["The places do not differ beyond their noise, so all share the same curves."], False
    curves = StationCurves(saved)
    changes, changed = _changes(curves)
    alone = curves.alone
    if alone.any():
        changes.append(
            f"The curves change at {listing(saved.stations.names(saved.keep[alone]))}, but not at "
            "the neighbours, so that change belongs to the station and not to the weather. maps() "
            f"marks {alone.sum():,} of {len(alone):,} stations as alone."
        )
    return [*_averages(curves), *_cycles(curves), *changes], changed or bool(alone.any())


def show_pvalue(pvalue: float) -> str:
    return "<0.001" if pvalue < 1e-3 else f"{pvalue:.3f}"


def _with_pvalue(pvalue: float) -> str:
    return f"(p {'< 0.001' if pvalue < 1e-3 else f'= {pvalue:.3f}'})"


def _when(saved: SavedFit, cycle: Cycle | None, where: int) -> str:
    if cycle is None:
        return f"near {show_time(saved.layout.axis.values[where])}"
    return phase_words(cycle, PHASES[where])


def _where_seen(saved: SavedFit, cycle: Cycle | None) -> np.ndarray:
    """The times or phases that have data. Elsewhere a curve is only carried on."""
    axis, seen = saved.layout.axis, np.arange(len(saved.layout.axis))
    if saved.dataset.attrs["xtvstarma_format"] > 1:
        information = saved.local_scores.information.sum(axis=0)
        seen = seen[information >= 1e-9 * information.max()]
    if cycle is None:
        return seen
    return np.unique((axis.phase(cycle, seen) * len(PHASES)).astype(int) % len(PHASES))


def _extremes(saved: SavedFit, piece: Piece, curve: int) -> tuple[np.ndarray, float, str, str]:
    """Where there is data: the values, their mean error, and when they are highest and lowest."""
    seen = _where_seen(saved, piece.cycle)
    values = piece.values[curve, seen]
    high, low = (_when(saved, piece.cycle, seen[x]) for x in (values.argmax(), values.argmin()))
    return values, piece.errors[curve, seen].mean(), high, low


def _course(saved: SavedFit, piece: Piece, curve: int) -> str:
    """Words for how one curve moves, in its slow part or in one of its cycles."""
    name = saved.curve_names[curve]
    values, error, high, low = _extremes(saved, piece, curve)
    if np.ptp(values) < 0.5 * error:
        return f"{name} seems to vary, though the smoothing kept it flat"
    if piece.cycle is None:
        return f"{name} changes slowly, from {values.min():.3g} {low} to {values.max():.3g} {high}"
    cycle = cycle_words(piece.cycle)
    return f"{name} follows {cycle}: it is {np.ptp(values):.2g} higher {high} than {low}"


def _unasked_cycles(saved: SavedFit) -> list[str]:
    """Sentences on the natural cycles that the scores follow, though the fit has none."""
    axis, record, sentences = saved.layout.axis, saved.record, []
    if not axis.clock.calendar or record["period"] is not None or record["kalman"]:
        return []
    local = saved.local_scores.without(saved.expansion.values(0))
    for cycle in ("year", "day"):
        if cycle not in record["cycles"] and axis.covers(cycle, 3):
            tests = cycle_tests(local, axis, cycle, Waves.of(axis, [cycle]))
            pvalues = [pvalue * len(tests) for *_, pvalue in tests]
            pairs = zip(saved.curve_names, pvalues, strict=True)
            names = [name for name, pvalue in pairs if pvalue < _UNASKED_CYCLE_LEVEL]
            if names:
                wanted = [*record["cycles"], cycle] if record["cycles"] else cycle
                sentences.append(
                    f"The scores of {', '.join(names[:4])} follow the {cycle} "
                    f"{_with_pvalue(min(pvalues))}: fit with cycles={wanted!r} to see how."
                )
    return sentences


def _variance(saved: SavedFit) -> list[str]:
    sentences = []
    for piece in pieces(saved, saved.variance_expansion):
        values, error, high, low = _extremes(saved, piece, 0)
        ratio = np.exp(np.ptp(values))
        if ratio > _NOTABLE_VARIANCE_RATIO and np.ptp(values) > 4 * error:
            sentences.append(f"The shocks' variance is {ratio:.1f} times as large {high} as {low}.")
    return sentences


def _changes_in_time(
    saved: SavedFit, tests: dict[int, list[Test]], jumps: list[tuple[int, Break]]
) -> list[str]:
    """A sentence for each jump and each significant change, the clearest first."""
    found = []
    for curve, jump in jumps:
        date = show_time(saved.layout.axis.values[jump.time])
        text = f"{saved.curve_names[curve]} jumps by {jump.size:+.2g} at {date}"
        found.append((jump.pvalue, text))
    all_pieces, jumping = pieces(saved, saved.expansion), {curve for curve, _ in jumps}
    for part, results in tests.items():
        piece = all_pieces[part if saved.record["period"] is None else part + 1]
        for curve, (*_, pvalue) in enumerate(results):
            is_told_as_a_jump = piece.cycle is None and curve in jumping
            if pvalue < LEVEL and not is_told_as_a_jump:
                found.append((pvalue, _course(saved, piece, curve)))
    return [f"{text} {_with_pvalue(pvalue)}." for pvalue, text in sorted(found)[:_MAX_SENTENCES]]


def _advice_on_the_method(saved: SavedFit, found_change: bool) -> list[str]:
    record, advice = saved.record, []
    if record["method"] != "least_squares" or record["penalty"] != "auto":
        return []
    is_flat = (saved.term_edf < _FLAT_EDF).all()
    if is_flat:
        kept = "the network's mean" if record["local"] else "the curves"
        advice.append(f"Cross-validation kept {kept} flat.")
    has_likelihood = "likelihood" in observation_type(record["transform"]).methods
    if has_likelihood and (is_flat or not found_change):
        advice.append("method='likelihood' sees change more sharply.")
    return [" ".join(advice)] if advice else []


def _caution_of_steps(saved: SavedFit, curves: set[int]) -> str | None:
    """Warn if steps could account for the change in these curves. A grid's cells never move."""
    if len(saved.stations.dims) == 1:
        return warn_of_steps(saved, curves)
    with internal_fit(trial=True):
        if not warn_of_steps(saved, curves):
            return None
    message = (
        "This change may come from how the grid was made, and not from the weather: some cells "
        "show steps against their neighbours. Look for a change in the product's sources, or for "
        "a join of two runs, and fit the stretches on either side of it apart."
    )
    warn(message)
    return message


def findings(saved: SavedFit, tests: dict[int, list[Test]]) -> list[str]:
    """Sentences on what varies, given the results of ``constancy_tests``."""
    sentences, changed_somewhere = geography(saved)
    if not tests:
        how = "constant in time" if sentences else "constant"
        return [*sentences, f"The curves are {how} by design."]

    is_serial = saved.record["errors"] == "serial"
    jumps = curve_breaks(saved, LEVEL) if is_serial else []
    changes = _changes_in_time(saved, tests, jumps)
    sentences += changes
    if not changes:
        where = " in the network's mean" if saved.record["local"] else ""
        sentences.append(f"No curve shows a change{where} that stands out from the noise.")
    elif not is_serial:
        sentences.append(
            "These tests overlook weather that lingers; errors='serial' allows for it."
        )

    changing = slowly_changing(tests) | {curve for curve, _ in jumps}
    caution = _caution_of_steps(saved, changing or ({0} if changed_somewhere else set()))
    if caution:
        sentences.append(caution)
    sentences += _advice_on_the_method(saved, bool(changes))
    if is_serial:
        sentences += _unasked_cycles(saved) + swayed(saved)
    if saved.has_variance:
        sentences += _variance(saved)
    return sentences
