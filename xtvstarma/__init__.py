"""Time-varying space-time ARMA models by wavelets. Importing this registers ``.tvstarma``."""

from . import datasets, weights
from ._accessor import Accessor, Plots
from ._analysis.field import simulate_field
from ._analysis.simulation import simulate
from ._core.checks import FitWarning
from ._fitting.settings import Kalman
from ._io.ghcn import read_ghcn
from ._io.tables import from_table, read_csv
from ._version import __version__

__all__ = [
    "Accessor",
    "FitWarning",
    "Kalman",
    "Plots",
    "__version__",
    "datasets",
    "from_table",
    "read_csv",
    "read_ghcn",
    "simulate",
    "simulate_field",
    "weights",
]
