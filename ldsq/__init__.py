"""Cluster time series by the linear dynamical systems behind them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ldsq.version import VERSION as __version__

if TYPE_CHECKING:
    from ldsq.api import Problem, load, parse
    from ldsq.errors import DataError, LdsqError, ProblemError, SolverUnavailableError
    from ldsq.estimator import LDSClustering
    from ldsq.notebook import load_ipython_extension as load_ipython_extension
    from ldsq.runtime.result import Result
    from ldsq.studies.sweep import sweep
    from ldsq.studies.table import Sweep

__all__ = [
    "DataError",
    "LDSClustering",
    "LdsqError",
    "Problem",
    "ProblemError",
    "Result",
    "SolverUnavailableError",
    "Sweep",
    "__version__",
    "load",
    "parse",
    "sweep",
]

# Each name loads on first use, so that the command line starts quickly.
_HOMES = {
    "api": ("Problem", "load", "parse"),
    "errors": ("DataError", "LdsqError", "ProblemError", "SolverUnavailableError"),
    "estimator": ("LDSClustering",),
    "notebook": ("load_ipython_extension",),
    "runtime.result": ("Result",),
    "studies.sweep": ("sweep",),
    "studies.table": ("Sweep",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"ldsq.{module}"), name)
    raise AttributeError(f"module 'ldsq' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
