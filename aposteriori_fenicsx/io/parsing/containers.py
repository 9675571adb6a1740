"""The arrays in NetCDF and MATLAB files, as their libraries read them in a child process."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...errors import InputError
from .child_process import run_parser

type Arrays = dict[str, NDArray[Any]]


def read_netcdf(data: bytes) -> Arrays:
    """The variables by name, an attribute as `variable.attribute`, and the length of a dimension as `#name`.

    Of a variable over `time_step`, only the last step is read.
    """
    return _read("netcdf", data, library="netCDF4")


def read_matlab(data: bytes) -> Arrays:
    """The arrays by their path, as `G.faces.nodes` or `states{2}.flux`, without their axes of length 1.

    A field of an array of structures, and a cell array of plain arrays, are joined end to end.
    """
    return _read("mat", data, library="pymatreader")


def _read(kind: str, data: bytes, library: str) -> Arrays:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, f"file.{kind}").write_bytes(data)
        script = Path(__file__).with_name("container_process.py")
        try:
            run_parser(script, [kind, f"file.{kind}", "out.npz"], library=library, size=len(data), folder=Path(folder))
        except InputError as error:
            if "ModuleNotFoundError" in str(error):
                raise InputError(f"{library} is needed to read it: pip install {library}") from None
            raise InputError(str(error).replace("it is damaged", "it is cut off or damaged")) from None
        with np.load(Path(folder, "out.npz")) as arrays:
            return {name: arrays[f"arr_{number}"] for number, name in enumerate(arrays["names"].tolist())}
