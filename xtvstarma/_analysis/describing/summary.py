"""A fit on one screen, as text and as HTML."""

from __future__ import annotations

import html
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ..._core.statistics.inference import curve_blocks
from ..._fitting.format.reader import SavedFit
from ..._panel.times.timeaxis import show_time
from ..checking.diagnostics import constancy_tests

_HEADER = ("curve", "mean", "s.e.", "min", "max", "edf", "p(constant)")
_FLAT_EDF = 1.05


@dataclass(frozen=True, repr=False)
class Summary:
    _title: str
    _facts: list[tuple[str, str]]
    _rows: list[tuple[str, ...]]
    _notes: list[str]

    def __repr__(self) -> str:
        table = [_HEADER, *self._rows]
        first, *widths = (max(map(len, column)) for column in zip(*table, strict=True))
        rows = [
            name.ljust(first) + "".join(x.rjust(w + 3) for x, w in zip(cells, widths, strict=True))
            for name, *cells in table
        ]
        facts = [f"{name:<11}{value}" for name, value in self._facts]
        rule = "-" * len(rows[0])
        return "\n".join([self._title, "", *facts, "", rows[0], rule, *rows[1:], "", *self._notes])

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
            f"<table><thead>{row(_HEADER, 'th')}</thead>"
            f"<tbody>{''.join(map(row, self._rows))}</tbody></table>"
            f"<p>{'<br>'.join(map(html.escape, self._notes))}</p></div>"
        )


def _estimator(saved: SavedFit) -> str:
    record = saved.record
    if record["kalman"]:
        return f"Kalman filter, {record['kalman']['innovations']} innovation covariance"
    name = f"{'conditional ' * bool(saved.terms.ma)}least squares"
    if record["penalty"] == 0 or record["J"] == 0:
        return name
    chosen = " (cross-validated)" * (record["penalty"] == "auto")
    return f"{name}, penalty {saved.scalar('penalty'):.3g}{chosen}"


def _facts(saved: SavedFit) -> list[tuple[str, str]]:
    record, times, number = saved.record, saved.layout.axis.values, saved.scalar
    removed = saved.centring.parts(saved.layout.axis)
    cycle = "" if record["period"] is None else f", period {record['period']}"
    flags = [f"{'not ' * (not number(x))}{x}" for x in ("converged", "stationary", "invertible")]
    return [
        ("Stations", f"{len(saved.keep):,} of {len(saved.stations):,}"),
        ("Times", f"{len(times):,}, from {show_time(times[0])} to {show_time(times[-1])}"),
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


def _rows(saved: SavedFit) -> list[tuple[str, ...]]:
    curves = saved.curves()
    # The first component is the constant and the others average zero, so its weight is the mean.
    errors = np.sqrt(np.abs(curve_blocks(saved.square("covariance"), len(curves))[:, 0, 0]))
    chances = ["-"] * len(curves)
    if len(saved.components) > 1:
        chances = [
            "<0.001" if p < 1e-3 else f"{p:.3f}" for p in constancy_tests(saved).pvalue.values
        ]
    rows = []
    for name, curve, error, edf, chance in zip(
        saved.term_names,
        curves,
        errors,
        saved.whole("term_edf", "term").values,
        chances,
        strict=True,
    ):
        form = ".4g" if name.startswith("beta") else ".4f"
        numbers = (format(x, form) for x in (curve.mean(), error, curve.min(), curve.max()))
        rows.append((name, *numbers, f"{edf:.1f}", chance))
    return rows


def summary(fit: xr.Dataset) -> Summary:
    """The settings and scores of a fit, and a line for each curve.

    Returns
    -------
    object
        Prints as text, and shows as HTML tables in a notebook. Each curve has its mean over time
        with that mean's standard error, its range, its effective number of parameters, and the
        p-value of `test_constancy`.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> print(tv.datasets.irish_wind().tvstarma.fit().tvstarma.summary())
    Time-varying STARMA model of ...
    Stations   12 of 12
    ...
    """
    saved = SavedFit(fit)
    notes = [f"Curves are [time lag, space lag]. Standard errors are {saved.record['errors']}."]
    if saved.terms.ma:
        notes.append("MA terms have a plus sign.")
    smoothed = saved.record["J"] and saved.record["penalty"] == "auto" and saved.scalar("penalty")
    if smoothed and (saved.whole("term_edf", "term") < _FLAT_EDF).all():
        notes.append("Cross-validation kept the curves flat; a smaller penalty shows more detail.")
    if any(name.startswith("Learned") for name in saved.record["weights"]):
        notes.append("Standard errors and tests are conditional on the learned weights.")
    for label, key in (("Left out", "left_out"), ("Warning", "warnings")):
        if key in fit.attrs:
            notes.append(f"{label}: {fit.attrs[key]}")
    title = f"Time-varying STARMA model of {saved.scale_and_units[0]}"
    return Summary(title, _facts(saved), _rows(saved), notes)
