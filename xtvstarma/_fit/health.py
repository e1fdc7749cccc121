"""What may be wrong with a finished fit, as flags and as sentences for its user."""

from __future__ import annotations

import numpy as np

from .._estimators.estimator import Estimator
from .._estimators.normal_equations import Estimate
from .._estimators.uncertainty import Uncertainty
from .._model.dynamics import Operator, fades_over_cycle
from .._model.residuals import Totals, runaway
from .._numerics.checks import is_own_model
from .._panel.clocks import show_time
from .._prepare.problem import Problem

_LEAST_TIMES_PER_PARAMETER = 3  # for the sandwich's errors to be trusted
_LONGEST_SHORT_CYCLE = 48  # in steps


def check_fit(
    estimator: Estimator, estimate: Estimate, uncertainty: Uncertainty, totals: Totals
) -> tuple[dict[str, bool], list[str]]:
    """Whether the fit converged, is stationary and is invertible; and a sentence for each fault."""
    flags, faults = _check_curves(estimator, estimate)
    if all(flags.values()):
        faults.append(runaway(estimator.predictor, totals))

    n_times, most_parameters = np.count_nonzero(estimate.moments.count), uncertainty.edf.max()
    is_robust = estimator.settings.errors != "classical"
    if is_robust and n_times < _LEAST_TIMES_PER_PARAMETER * most_parameters:
        faults.append(
            f"Robust standard errors are unreliable with {n_times} time steps for "
            f"{most_parameters:.0f} parameters in a curve. Lower J."
        )
    faults.append(estimator.undetermined(uncertainty))
    return flags, [fault for fault in faults if fault]


def _check_curves(estimator: Estimator, estimate: Estimate) -> tuple[dict[str, bool], list[str]]:
    flags = {"converged": estimate.converged}
    faults: list[str] = []
    if is_own_model():  # Nobody would be told, and the spectral radii are slow to find.
        return flags, faults
    if not estimate.converged:
        faults.append(
            f"The fit did not converge in {estimate.sweeps} sweeps. AR and MA terms may nearly "
            "cancel: lower the orders or J, or use penalty='auto'."
        )

    terms, curves = estimator.terms, estimator.predictor.curves
    where = _where_unstable(estimator, Operator.ar(terms, curves))
    flags["stationary"] = not where
    if where:
        faults.append(f"The AR part is explosive {where}. {_remedies(estimator.problem)}")

    where = _where_unstable(estimator, Operator.ma(terms, curves))
    flags["invertible"] = not (where or estimate.at_edge)
    if where:
        faults.append(f"The MA part is not invertible {where}. Lower ma or J, or smooth more.")
    elif estimate.at_edge:
        faults.append(
            "The best-fitting MA part is not invertible, so it was held at the edge, and its "
            "standard errors are unreliable. The data may be over-differenced, or AR and MA terms "
            "may cancel. Lower ma or J, or smooth more."
        )
    return flags, faults


def _remedies(problem: Problem) -> str:
    """A sentence on what may tame an explosive fit, among the things that it has not done."""
    settings, axis = problem.settings, problem.layout.axis
    has_seasons = axis.clock.calendar and axis.covers("year") and not settings.centring.cycles(axis)
    applies = {
        "remove the trend": not settings.trend,
        "remove the seasons": has_seasons,
        "leave out local=True": settings.local,
        "leave out cycles": settings.cycles,
        "smooth more": settings.J != 0,
    }
    remedies = [remedy for remedy, is_open in applies.items() if is_open]
    return f"You could {', or '.join([*remedies, 'difference the data'])}."


def _where_unstable(estimator: Estimator, operator: Operator) -> str:
    """Words for the times at which a disturbance grows, or nothing if it always fades."""
    radii = estimator.regression.roots.screen(operator, thorough=True)
    # A forecast soon leaves the unstable part of a short cycle, but not an unstable season.
    short_cycles = _short_cycle_lengths(estimator.problem)
    if radii.max() < 1 or any(fades_over_cycle(radii, steps) for steps in short_cycles):
        return ""
    worst = show_time(estimator.problem.layout.axis.values[radii.argmax()])
    return (
        f"at {np.count_nonzero(radii >= 1)} of {len(radii)} times; its spectral radius reaches "
        f"{radii.max():.3f} at {worst}"
    )


def _short_cycle_lengths(problem: Problem) -> list[float]:
    """The steps in each cycle of the curves that is a day, or is about as short as one."""
    period = problem.settings.period
    cycles = [period] if period else problem.waves.cycles
    lengths = {cycle: problem.layout.axis.cycle_length(cycle) for cycle in cycles}
    return [
        steps
        for cycle, steps in lengths.items()
        if cycle == "day" or (cycle != "year" and steps <= _LONGEST_SHORT_CYCLE)
    ]
