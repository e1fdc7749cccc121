"""Time-varying space-time ARMA models by wavelets. Importing this registers ``.tvstarma``."""

from . import datasets, weights
from ._accessor import Accessor
from ._analysis.simulation import simulate
from ._core.checks import FitWarning
from ._fitting.settings import Kalman
from ._version import __version__

__all__ = ["Accessor", "FitWarning", "Kalman", "__version__", "datasets", "simulate", "weights"]
