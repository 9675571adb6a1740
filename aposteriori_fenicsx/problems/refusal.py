"""Refuse data that are wrong in some cells."""

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..kernels.types import BoolArray
from ..mesh.mesh import Mesh


def refuse_simplices(mesh: Mesh, wrong: BoolArray, complaint: str) -> None:
    """Raise on all ranks if any simplex is flagged, naming the first such cell of the whole mesh."""
    none = np.iinfo(np.int64).max
    first = mesh.comm.allreduce(int(mesh.fragment.origins[: len(wrong)][wrong].min(initial=none)), MPI.MIN)
    if first != none:
        raise InputError(f"{complaint} in cell {first} (cells count from 0)")
