"""Guaranteed error bounds for Darcy flow on polygonal and polyhedral meshes.

The names in `__init__.pyi` are the public interface. So are those of `reservoir`; all else is private and may change.
"""

from typing import Any

import lazy_loader

from .installation import import_hook

__version__ = "0.1.0"

# Names load on first use, so that the command answers --help without starting MPI, PETSc or Numba.
_load, _, _names = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _names if name != "reservoir"]

import_hook.install()


def __getattr__(name: str) -> Any:
    from .arguments import checking_kinds
    from .installation.versions import require_versions

    # A script must be able to catch the error that the check raises.
    if name in _names and name not in ("ComputationError", "InputError"):
        require_versions(decks=name == "read_deck")
    globals()[name] = value = checking_kinds(_load(name))
    return value


def __dir__() -> list[str]:
    return [*_names, "__version__"]
