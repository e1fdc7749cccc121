"""What all the figures share: colours, time axes, titles, legends and the escaping of text."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from .._panel.clocks import read_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# These colours are Okabe and Ito's, which stay distinct in every common form of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#777777"
COLOUR_MAP = "viridis"


def pyplot() -> Any:
    """Return `matplotlib.pyplot`, or say how to install it."""
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib. Install it with 'pip install matplotlib', or install "
            "xtvstarma with its 'plot' extra."
        ) from error
    return matplotlib.pyplot


def prepare_axes(ax: Axes | None, size: tuple[float, float] = (7, 3.6)) -> Axes:
    """Return ``ax``, or the axes of a new figure, without the top and right spines."""
    if ax is None:
        _, ax = pyplot().subplots(figsize=size, layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def plain_text(text: object, width: int = 70) -> str:
    """Return the text wrapped, and with "$" escaped so that it starts no mathematics."""
    return textwrap.fill(str(text), width).replace("$", r"\$")


def with_units(label: str, units: str, width: int = 40) -> str:
    return plain_text(label if units in ("", "1") else f"{label} [{units}]", width)


def time_values(times: np.ndarray) -> np.ndarray:
    """Return the times in a form that matplotlib can draw."""
    if times.dtype.kind == "O":
        return read_times(times)[1].ticks(times)
    return times / np.timedelta64(1, "h") if times.dtype.kind == "m" else times


def time_axis(ax: Axes, times: np.ndarray) -> np.ndarray:
    """Label the x axis, and return the ``time_values``."""
    x = time_values(times)
    if times.dtype.kind == "M":
        from matplotlib import dates

        locator = dates.AutoDateLocator(minticks=3, maxticks=8)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif times.dtype.kind != "O":
        ax.set_xlabel("hours" if times.dtype.kind == "m" else "time")
    else:  # These are cftime dates, and matplotlib knows only the standard calendar.
        picks = np.unique(np.linspace(0, len(times) - 1, 5).astype(int))
        days = (times[-1] - times[0]).days
        if days > 3650:
            form = "%Y"
        elif days > 300:
            form = "%Y-%m"
        elif days > 4:
            form = "%Y-%m-%d"
        else:
            form = "%d %Hh"
        ax.set_xticks(x[picks], [time.strftime(form) for time in times[picks]])
    return x


def add_legend(ax: Axes, columns: int = 4, size: str = "small") -> None:
    """Add a legend above the axes, where it hides nothing."""
    ax.legend(
        loc="lower right", bbox_to_anchor=(1, 1), ncols=columns, frameon=False,
        borderaxespad=0, columnspacing=1.2, handlelength=1.4, fontsize=size,
    )  # fmt: skip


def set_title(ax: Axes, text: str) -> None:
    ax.set_title(plain_text(text, 45), loc="left", fontsize="medium")
