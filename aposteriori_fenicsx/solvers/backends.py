"""The choice between the compiled kernels and `reference/`, which loads DOLFINx and so is imported only when used."""

from functools import cache
from typing import TYPE_CHECKING

from ..errors import InputError, one_of
from ..estimators.nonconformity import COMPILED, Backend, Method, Reconstructions
from ..problems.data import Data

if TYPE_CHECKING:
    from ..reference.backend import ReferenceMethods

BACKENDS = ("compiled", "dolfinx")


def check_backend(name: str, data: Data) -> None:
    """Refuse an unknown backend, and one that cannot take this problem."""
    if one_of(name, BACKENDS, "backend") == "dolfinx" and data.exchanges:
        raise InputError("the backend dolfinx has no leaks, Robin conditions or resistances; use the backend compiled")
    if name == "dolfinx" and data.law is not None:
        raise InputError("the backend dolfinx is for Darcy's law only; use the backend compiled for a nonlinear law")


def estimating_backend(name: str, data: Data) -> Backend:
    """The methods for one estimate. Those in DOLFINx share what they build, for as long as the result is kept."""
    check_backend(name, data)

    @cache
    def reference(shared: Reconstructions) -> "ReferenceMethods":
        from ..reference.backend import ReferenceMethods

        return ReferenceMethods(shared)

    in_dolfinx: dict[str, Method] = {
        "polygonal": lambda shared: reference(shared).polygonal(),
        "polygonal-scheme": lambda shared: reference(shared).polygonal_scheme(),
        "triangular": lambda shared: reference(shared).triangular(),
        "sharp": lambda shared: reference(shared).sharp(),
    }
    return Backend(name, in_dolfinx if name == "dolfinx" else {**in_dolfinx, **COMPILED})
