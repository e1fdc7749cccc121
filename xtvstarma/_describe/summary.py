"""A fit on one screen, as text and as HTML."""

from __future__ import annotations

import html
import textwrap
from dataclasses import dataclass

import xarray as xr

from .._check.constancy import Test, constancy_tests, part_name
from .._estimators.uncertainty import standard_errors
from .._format.reader import SavedFit
from .._memory.findings import result_findings, result_kind
from .._model.cycles import cycle_name
from .._numerics.checks import listing
from .._panel.clocks import show_time
from .findings import findings, show_pvalue
from .maps import PERSISTENCE

_HEADER = ("curve", "mean", "s.e.", "min", "max", "edf")


@dataclass(frozen=True, repr=False)
class Summary:
    _title: str
    _facts: list[tuple[str, str]]
    _rows: list[tuple[str, ...]]  # the first is the header
    _findings: list[str]
    _notes: list[str]

    def __repr__(self) -> str:
        table = self._rows
        first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        rows = [
            name.ljust(first) + "".join(x.rjust(w + 3) for x, w in zip(cells, widths, strict=True))
            for name, *cells in table
        ]
        facts = [f"{name:<11}{value}" for name, value in self._facts]
        said = [textwrap.fill(x, 100, subsequent_indent="  ") for x in self._findings]
        rule = "-" * len(rows[0])
        return "\n".join(
            [self._title, "", *facts, "", rows[0], rule, *rows[1:], "", *said, "", *self._notes]
        )

    def _repr_html_(self) -> str:
        def row(cells: tuple[str, ...], tag: str = "td", align: str = "right") -> str:
            first, *rest = map(html.escape, cells)
            others = "".join(
                f'<{tag} style="text-align:{align};padding:0 .6em">{x}</{tag}>' for x in rest
            )
            return f'<tr><th style="text-align:left">{first}</th>{others}</tr>'

        # The classes stop Jupyter and Sphinx from reading a $ in a user's text as mathematics.
        return (
            '<div class="tex2jax_ignore mathjax_ignore">'
            f"<p><strong>{html.escape(self._title)}</strong></p>"
            f"<table>{''.join(row(fact, align='left') for fact in self._facts)}</table>"
            f"<table><thead>{row(self._rows[0], 'th')}</thead>"
            f"<tbody>{''.join(map(row, self._rows[1:]))}</tbody></table>"
            f"<ul>{''.join(f'<li>{html.escape(x)}</li>' for x in self._findings)}</ul>"
            f"<p>{'<br>'.join(map(html.escape, self._notes))}</p></div>"
        )


def _estimator(saved: SavedFit) -> str:
    record = saved.record
    if record["kalman"]:
        return f"Kalman filter, {record['kalman']['innovations']} innovation covariance"
    name = "conditional least squares" if saved.terms.ma else "least squares"
    if saved.has_variance:
        name = f"likelihood, shocks on {record['sizes']['shock_link']} neighbours"
    if record["penalty"] == 0 or record["sizes"]["component"] == 1:
        return name
    if saved.has_variance and record["penalty"] == "auto":
        return f"{name}, each curve smoothed by itself"
    chosen = " (cross-validated)" if record["penalty"] == "auto" else ""
    return f"{name}, penalty {saved.scalar('penalty'):.3g}{chosen}"


def _facts(saved: SavedFit) -> list[tuple[str, str]]:
    record, times, number = saved.record, saved.layout.axis.values, saved.scalar
    removed = saved.centring.parts(saved.layout.axis)
    cycle = "" if record["period"] is None else f", period {record['period']}"
    cycle += "".join(f", cycle {cycle_name(x)}" for x in record["cycles"])
    flags = [x if number(x) else f"not {x}" for x in ("converged", "stationary", "invertible")]
    return [
        ("Stations", f"{len(saved.keep):,} of {len(saved.stations):,}"),
        ("Times", f"{len(times):,}, from {show_time(times[0])} to {show_time(times[-1])}"),
        *([("Pooled", f"over {listing(record['pool'])}")] if record["pool"] else []),
        ("Removed", ", ".join(removed) or "nothing"),
        ("Weights", "; ".join(record["weights"]) or "none"),
        ("Basis", f"{record['basis']}, J={record['J']}{cycle}"),
        ("Estimator", _estimator(saved)),
        ("Residuals", f"{number('nobs'):,}, with MSE {number('mse'):.6g}"),
        (
            "Criteria",
            f"AIC {number('aic'):,.1f}, BIC {number('bic'):,.1f}, edf {number('edf'):,.1f}",
        ),
        ("Checks", ", ".join(flags if saved.terms.ma else flags[:2])),
    ]


def _rows(saved: SavedFit, tests: dict[int, list[Test]]) -> list[tuple[str, ...]]:
    """The table's header, and a row for each curve."""
    curves, expansion, edf = saved.estimated_curves(), saved.expansion, saved.term_edf
    errors = standard_errors(expansion.blocks, expansion.components.mean(axis=1, keepdims=True))
    names = [part_name(saved, part) for part in tests] if len(saved.waves) else ["constant"]
    rows = [(*_HEADER, *(f"p({name})" for name in names))]
    for k, (name, curve) in enumerate(zip(saved.curve_names, curves, strict=True)):
        form = ".4g" if name.startswith("beta") else ".4f"
        numbers = (format(x, form) for x in (curve.mean(), errors[k, 0], curve.min(), curve.max()))
        pvalues = [show_pvalue(results[k][2]) for results in tests.values()] or ["-"]
        rows.append((name, *numbers, f"{edf[k]:.1f}", *pvalues))
    return rows


def summary(fit: xr.Dataset) -> Summary:
    """The settings and scores of a fit, and a line for each curve.

    On a result of `memory` or `travel`, it gives a line for each season and region, and the
    findings in words.

    Returns
    -------
    object
        Prints as text, and shows as HTML tables in a notebook. Each curve has its mean over time
        with that mean's standard error, its range, its effective number of parameters, and the
        p-values of `test_constancy`. Below them it says in words what varies and, for
        curves by place, where.

    Warns
    -----
    FitWarning
        If it reports a change that steps in single stations could account for. See `homogenize`.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> print(tv.datasets.irish_wind().tvstarma.fit().tvstarma.summary())
    Time-varying STARMA model of ...
    Stations   12 of 12
    ...
    """
    if result_kind(fit):
        return Summary(*result_findings(fit))
    saved = SavedFit(fit)
    tests = constancy_tests(saved)
    notes = [f"Curves are [time lag, space lag]. Standard errors are {saved.record['errors']}."]
    if saved.record["local"]:
        notes.append("The table and its tests are of the network's mean. maps() has each station.")
    sentences = findings(saved, tests)
    if any(PERSISTENCE in sentence.lower() for sentence in sentences):
        notes.append("Persistence is a sum of coefficients. memory() says how long anomalies last.")
    if saved.terms.ma:
        notes.append("MA terms have a plus sign.")
    if any(
        name.startswith("Learned") or "velocity=None" in name for name in saved.record["weights"]
    ):
        notes.append("Standard errors and tests are conditional on the learned weights.")
    for label, key in (("Left out", "left_out"), ("Warning", "warnings")):
        if key in saved.dataset.attrs:
            notes.append(f"{label}: {saved.dataset.attrs[key]}")
    title = f"Time-varying STARMA model of {saved.scale_and_units[0]}"
    return Summary(title, _facts(saved), _rows(saved, tests), sentences, notes)
