"""A silent Gmsh model that leaves a caller's own Gmsh session as it was."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..errors import ComputationError

_PACKAGES = "libgl1 libglu1-mesa libgomp1 libfontconfig1 libxcursor1 libxft2 libxinerama1 libxrender1"
_QUIET_AND_REPEATABLE = {"General.Terminal": 0, "General.AbortOnError": 2, "General.NumThreads": 1}


@contextmanager
def gmsh_session(options: dict[str, float]) -> Iterator[Any]:
    """The `gmsh` module, with an empty model and these numerical options."""
    try:
        import gmsh
    except OSError as error:
        raise ComputationError(f"Gmsh cannot start ({error}). On Debian or Ubuntu: apt install {_PACKAGES}") from None

    running = gmsh.isInitialized()
    if not running:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    options = _QUIET_AND_REPEATABLE | options
    model = gmsh.model.getCurrent()
    previous = {name: gmsh.option.getNumber(name) for name in options}
    try:
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("aposteriori")
        yield gmsh
    finally:
        if running:
            gmsh.model.remove()
            gmsh.model.setCurrent(model)
            for name, value in previous.items():
                gmsh.option.setNumber(name, value)
        else:
            gmsh.finalize()
