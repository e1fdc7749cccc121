"""Local curves: each station's curves are the network's, plus a departure that is smooth in space.

For station i and term k, with b_p(t) a few slow components and the first waves of each cycle,

    c_k(i, t) = c_k(t) + Σ_p γ[p, i, k] b_p(t),    γ[p, ·, k] = Z a[p, ·, k] + d[p, ·, k].

The columns of Z are smooth patterns over the map, and their weights a have a normal prior whose
variance is learned from the data. The d are each station's own effects, which are kept only where
stations clearly differ from their neighbours. The steps are:

1. One pass at the shared curves gives every station's normal equations (``station_sums``).
2. Stations that change while their neighbours do not get a pattern of their own (``own_effects``).
3. ``FieldSolver`` estimates a and d, and their errors. With MA terms, gaps or rain the model is not
   linear, so this step is repeated with the scores of a new pass: Newton's method.
4. The network's curves c_k(t) are fitted again, given the departures.
5. Departures that would make neighbours oscillate are damped (``oscillations``).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy

from .._estimators import make_estimator
from .._estimators.estimator import Estimator
from .._estimators.normal_equations import Estimate
from .._numerics import checks
from .._numerics.checks import InputError
from .._numerics.slow_noise import TREND_COSINES, probe_functions
from .departures import LocalDepartures
from .field_priors import Patterns, smooth_patterns
from .field_solver import Fields, FieldSolver
from .oscillations import stabilised
from .own_effects import indicators, lone_changes
from .station_sums import StationDesign, StationEquations

_N_SLOW_FUNCTIONS = TREND_COSINES  # which can follow a trend, or one turn
_N_WAVES = 4  # the first two harmonics of each cycle

# Forty patterns resolve features of about a sixth of the network's width. Larger networks get more,
# until all the patterns' weights number 1,200, whose solve takes half a second.
_USUAL_PATTERNS = 40
_STATIONS_PER_PATTERN = 5
_MAX_PATTERN_WEIGHTS = 1200
_MAX_LOADINGS = 50_000_000  # of the stations on those weights, which is 400 MB
_TIMES_PER_SCORE = 4  # so that the inverse covariance of the patterns' scores errs by under a third
LEAST_STATIONS = 4  # the constant, a pattern, and two stations to tell noise from a constant
_MAX_LONE_WEIGHTS = 200  # for the few stations that change alone, which are not shrunk
_MAX_NEWTON_STEPS = 6
_SETTLED_STEP = 0.03  # the mean square of a step in standard errors; the next is a fraction of that


def localise(
    shared: Estimator, estimate: Estimate, hidden: np.ndarray | bool = False
) -> tuple[Estimator, Estimate]:
    """From an estimator that has fitted shared curves to one that has fitted local ones.

    The departures do not see the times where ``hidden`` is true.
    """
    regression, terms = shared.regression, shared.terms
    departures = _DepartureSearch(shared, hidden).run()
    if not departures.weights.any():  # The places do not differ, so the shared fit stands.
        shared.regression = regression.with_places(replace(departures, network_noise={}), terms)
        return shared, estimate

    local = make_estimator(regression.with_places(departures, terms), shared.problem, shared.basis)
    estimate = local.estimate()
    series = local.predictor.curves.free_series
    departures = stabilised(departures, series, shared.predictor)
    local.regression.places = departures
    local.predictor = replace(local.predictor, curves=departures.curves(terms, series))
    return local, estimate


def pattern_count(n_stations: int, n_times: int, n_terms: int, n_functions: int) -> int:
    """As many smooth patterns as the stations, the times, the memory and the solve can bear."""
    return min(
        max(_USUAL_PATTERNS, n_stations // _STATIONS_PER_PATTERN),
        n_stations // 2 - 1,
        max(_USUAL_PATTERNS, _MAX_LOADINGS // (n_stations * n_terms**2 * n_functions)),
        _MAX_PATTERN_WEIGHTS // (n_terms * n_functions),
        max(n_times // (_TIMES_PER_SCORE * n_terms) - 1, 0),
    )


class _DepartureSearch:
    """Steps 1 to 3 of the module's docstring."""

    def __init__(self, estimator: Estimator, hidden: np.ndarray | bool) -> None:
        self.regression, self.terms = estimator.regression, estimator.terms
        basis, predictor = estimator.basis, estimator.predictor

        # The components along which stations may depart, and which of those are slow changes.
        is_periodic = estimator.settings.period is not None
        self.components = basis.smoothest(_N_WAVES)
        if not is_periodic:
            is_wave = basis.part[self.components] > 0
            self.components = self.components[is_wave | (self.components <= _N_SLOW_FUNCTIONS)]
        self.basis = basis.subset(self.components)
        self.slow = np.flatnonzero((self.basis.part == 0) & (not is_periodic))[1:]
        functions = self.basis.components

        # Finer curves could take the opening of new stations for a jump, and would follow the
        # probes. So the search starts from the part of the curves that it can itself undo.
        smooth_part = np.linalg.lstsq(functions.T, predictor.curves.series.T)[0].T @ functions
        self.start = predictor.with_series(smooth_part)

        time_weights = np.ones(functions.shape[1]) * ~np.asarray(hidden)
        if estimator.variance is not None:
            time_weights /= estimator.variance.curve.values
        if predictor.whiten and predictor.shocks is not None:
            precision = predictor.shocks.precision
        else:  # Unweighted, the stations that vary most would shape the maps around them.
            precision = scipy.sparse.diags_array(1 / estimator.sample.mean_squares).tocsr()
        self.patterns = self._smooth_patterns(estimator, int(np.count_nonzero(time_weights)))
        self.design = StationDesign(
            functions=functions,
            probes=probe_functions(functions),
            time_weights=time_weights,
            precision=precision,
            patterns=np.column_stack([np.ones(len(self.patterns.values)), self.patterns.values]),
        )
        checks.require_memory(
            4 * self.design.product_bytes(len(self.terms)),
            f"local=True, with {len(self.terms)} terms at {precision.shape[0]:,} stations,",
            "Use fewer terms or stations, least squares, or regions=.",
        )

    def _smooth_patterns(self, estimator: Estimator, n_times: int) -> Patterns:
        keep = estimator.sample.anomalies.keep
        if len(keep) < LEAST_STATIONS:
            raise InputError(
                f"local=True needs at least {LEAST_STATIONS} stations, and there are {len(keep)}. "
                "Leave it out, or give each station a label in regions=."
            )
        sites = estimator.problem.layout.stations.sites.subset(keep)
        sites.check()
        count = pattern_count(len(keep), n_times, len(self.terms), len(self.components))
        return smooth_patterns(sites.points("great_circle"), sites.order, count)

    def run(self) -> LocalDepartures:
        equations = StationEquations(self.design, self.regression.row_sums(self.start, self.design))
        # Later passes take only the scores, since the Gram matrix hardly depends on the curves.
        design = replace(self.design, with_products=False)

        alone = np.empty(0, dtype=int)
        if len(self.slow):
            affordable = _MAX_LONE_WEIGHTS // (len(self.terms) * len(self.components))
            most = min(affordable, design.patterns.shape[1] // 2)
            alone = lone_changes(equations, design.patterns, self.slow[0], most)
            # Where such changes abound, the stations' own effects take them up instead.
            if 0 < len(alone) <= most:
                own_patterns = indicators(alone, len(design.patterns))
                design = replace(design, patterns=np.column_stack([design.patterns, own_patterns]))
                sums = self.regression.row_sums(self.start, design)
                equations = equations.with_scores(design, sums)

        solver = FieldSolver(equations, self.basis, self.slow, self.patterns.spectrum)
        fields = solver.step(equations, None)
        for _ in range(0 if self.regression.is_linear(self.terms) else _MAX_NEWTON_STEPS):
            if fields.step < _SETTLED_STEP or not fields.edf:
                break
            # Explosive curves would run away in the gaps, so the pass is made at stable ones.
            series = self.start.curves.series + fields.common.T @ self.basis.components
            stable = stabilised(self._departures(fields, alone), series, self.start)
            predictor = replace(self.start, curves=stable.curves(self.terms, series))
            equations = equations.with_scores(design, self.regression.row_sums(predictor, design))
            equations.move_by(fields.weights - stable.weights.transpose(1, 2, 0))
            later = solver.step(equations, fields)
            if not np.linalg.norm(later.weights - fields.weights) <= np.linalg.norm(fields.weights):
                break  # The fills ran away all the same, and the last estimate is the better one.
            fields = later
        return self._departures(fields, alone)

    def _departures(self, fields: Fields, alone: np.ndarray) -> LocalDepartures:
        return LocalDepartures(
            terms=self.terms,
            components=self.components,
            functions=self.basis.components,
            # Where nothing varies, rounding must not make the stations seem to differ.
            weights=fields.weights.transpose(2, 0, 1) * (fields.edf > 0),
            covariance=fields.covariance.transpose(0, 2, 3, 1),
            changes_alone=np.isin(np.arange(fields.weights.shape[1]), alone),
            n_probes=len(self.design.probes),
            parameters=fields.edf,
            network_noise={self.components[p]: fields.common_covariance[p] for p in self.slow},
        )
