"""Check the versions of the libraries whose private names or generated code this package relies on.

Versions are read from the installed packages' metadata, so the check imports none of them.
"""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import metadata

from ..errors import ComputationError

type Release = tuple[int, ...]


@dataclass(frozen=True)
class Library:
    """A library, and the releases of it that are known to work.

    Attributes:
        name: As its users know it.
        distributions: The names under which it may be installed.
        oldest: The major and minor number of the first release that can work.
        newest: Those of the last release that was tested.
        only_for_decks: Whether all else works without it.
    """

    name: str
    distributions: tuple[str, ...]
    oldest: Release
    newest: Release
    only_for_decks: bool = False

    @property
    def supported(self) -> str:
        """Such as "0.11", or "0.60 to 0.68"."""
        return " to ".join(".".join(map(str, release)) for release in sorted({self.oldest, self.newest}))


LIBRARIES = (
    Library("DOLFINx", ("fenics-dolfinx", "dolfinx-solver-real", "dolfinx-solver-complex"), (0, 11), (0, 11)),
    Library("Basix", ("fenics-basix",), (0, 11), (0, 11)),
    Library("FFCx", ("fenics-ffcx",), (0, 11), (0, 11)),
    Library("UFL", ("fenics-ufl",), (2026, 1), (2026, 1)),
    Library("Numba", ("numba",), (0, 60), (0, 68)),
    Library("opm", ("opm",), (2026, 4), (2026, 4), only_for_decks=True),
)

_warned_of: set[Library] = set()


@cache
def installed_version(*distributions: str) -> str | None:
    """The version of the first of these that is installed."""
    for distribution in distributions:
        try:
            return metadata.version(distribution)
        except metadata.PackageNotFoundError:
            continue
    return None


def standing(library: Library) -> str:
    """One of "tested", "too old", "newer than tested" and "not found"."""
    version = installed_version(*library.distributions)
    if version is None:
        return "not found"
    release = tuple(map(int, re.findall(r"\d+", version)[:2]))
    if release < library.oldest:
        return "too old"
    return "newer than tested" if release > library.newest else "tested"


def require_versions(*, decks: bool, warn: Callable[[str], None] = warnings.warn) -> None:
    """Refuse libraries that are too old, and warn once of those that are newer than tested.

    One that is not found passes: it may only lack metadata, and otherwise its import says that it is missing.

    Args:
        decks: Whether a deck is to be read.
        warn: Is given the warning, if there is one.
    """
    needed = [library for library in LIBRARIES if decks or not library.only_for_decks]
    if old := [library for library in needed if standing(library) == "too old"]:
        raise ComputationError(f"{_listed(old, 'needed')}: too old. Upgrade, and check with `aposteriori doctor`")
    if new := [library for library in needed if standing(library) == "newer than tested" and library not in _warned_of]:
        _warned_of.update(new)
        warn(f"{_listed(new, 'tested')}: newer than tested. If a run fails, install the tested version.")


def require_real_doubles(scalar: type) -> None:
    """Refuse a PETSc with this type of scalar, unless it is the kernels' own. Its indices may have any width."""
    if scalar.__name__ != "float64":
        raise ComputationError(
            f"this PETSc has {scalar.__name__} scalars, and real ones of double precision are needed. Install "
            "dolfinx-solver-real, or conda's petsc=*=*real*; in DOLFINx's image, run `source dolfinx-real-mode`"
        )


def _listed(libraries: list[Library], word: str) -> str:
    return ", ".join(
        f"{library.name} {installed_version(*library.distributions)} ({word}: {library.supported})"
        for library in libraries
    )
