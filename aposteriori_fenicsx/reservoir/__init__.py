"""Multiphase compositional flow: the model, its implicit time step, its estimators and its adaptive loop.

The names below are the public interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .fluids.description import *  # noqa: F403
    from .model import *  # noqa: F403
    from .options import Options as Options
    from .report import Report as Report
    from .simulation import simulate as simulate

# Names load on first use, so that the command can list the options without starting MPI, PETSc or Numba.
_NAMES = {
    "fluids.description": "BlackOil Compositional Curve Liquid LiveOil PressureTable SaturationFunctions",
    "model": "DAY Connections Equilibrium Explicit Grid Injector Model Period Producer Rock StepLimits Well",
    "options": "Options",
    "report": "Report",
    "simulation": "simulate",
}
_MODULES = {name: module for module, names in _NAMES.items() for name in names.split()}
__all__ = list(_MODULES)


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_MODULES[name]}", __name__), name)
