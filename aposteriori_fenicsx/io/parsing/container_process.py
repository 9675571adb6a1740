"""Run as a script: read one NetCDF or MATLAB file, within limits, and write plain arrays for `containers`.

Arguments: the kind of file, the file, the output, seconds of processor time, bytes of memory.
It imports nothing from this package, so that it starts quickly and never initialises MPI.
"""

import runpy
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

type Entries = Iterator[tuple[str, Any]]

# More bytes than the NetCDF library reads at a time.
_LOOK_AHEAD = 1 << 20


def _netcdf_entries(path: str) -> Entries:
    import netCDF4

    content = Path(path).read_bytes()
    if content.startswith(b"CDF") and _last_values(content, b"\1") != _last_values(content, b"\2"):
        raise ValueError("it ends within its data")
    with netCDF4.Dataset(path) as dataset:
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        for name, dimension in dataset.dimensions.items():
            yield f"#{name}", len(dimension)
        for name, variable in dataset.variables.items():
            # Fields on nodes are most of a file of results, and are never used.
            if not name.startswith("vals_nod_var"):
                is_history = variable.dimensions[:1] == ("time_step",) and variable.shape[0] > 0
                yield name, variable[-1] if is_history else variable[...]
                yield from ((f"{name}.{key}", variable.getncattr(key)) for key in variable.ncattrs())


def _last_values(content: bytes, filler: bytes) -> list[bytes]:
    """The last value of each variable, were the file to go on with this byte.

    On disk, the library reads zeros beyond the end of a classic file. In memory it fails there, but also where it only
    looks ahead in a whole file.
    """
    import netCDF4

    with netCDF4.Dataset("memory", memory=content + filler * _LOOK_AHEAD) as dataset:
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        variables = [variable for variable in dataset.variables.values() if variable.size and variable.ndim]
        return [np.asarray(variable[(-1,) * variable.ndim]).tobytes() for variable in variables]


def _matlab_entries(path: str) -> Entries:
    import pymatreader

    for name, value in pymatreader.read_mat(path).items():
        yield from _flattened(name, value)


def _flattened(name: str, value: Any) -> Entries:
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.ravel().tolist()
    if isinstance(value, dict):
        for key, part in value.items():
            yield from _flattened(f"{name}.{key}", part)
    elif isinstance(value, list):
        parts = [list(_flattened(name, part)) for part in value]
        if any(key != name for entries in parts for key, _ in entries):
            for number, part in enumerate(value, 1):
                yield from _flattened(f"{name}{{{number}}}", part)
        else:
            rows = [np.atleast_1d(array) for entries in parts for _, array in entries if np.size(array)]
            if len({(row.dtype.kind == "U", row.shape[1:]) for row in rows}) == 1:
                yield name, np.concatenate(rows)
    elif isinstance(value, np.ndarray | np.generic | str | int | float):
        yield name, value
    elif hasattr(value, "toarray") and min(value.shape) == 1:
        yield name, value.toarray().ravel()


def main(kind: str, path: str, output: str, seconds: str, memory: str) -> None:
    """Exits with the cause of any failure as the last line of standard error."""
    limits = runpy.run_path(str(Path(__file__).with_name("process_limits.py")))
    limits["limit_this_process"](int(seconds), int(memory))
    try:
        entries = _netcdf_entries(path) if kind == "netcdf" else _matlab_entries(path)
        arrays = {name: array for name, value in entries if (array := np.asarray(value)).dtype.kind in "biufcSU"}
        np.savez(output, *arrays.values(), names=np.array(list(arrays), str))
    except Exception as error:
        sys.exit(" ".join(f"{type(error).__name__}: {error}".split()).rstrip(":"))


if __name__ == "__main__":
    main(*sys.argv[1:])
