"""Refuse data that are wrong in some cells, or too large to compute with."""

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..kernels.types import BoolArray, FloatArray
from ..mesh.mesh import Mesh
from ..parallel.exchange import largest

# Norms square these numbers and sum them, which overflows from 10³⁰⁸.
_LARGEST = 1e150


def refuse_simplices(mesh: Mesh, wrong: BoolArray, complaint: str) -> None:
    """Raise on all ranks if any simplex is flagged, naming the first such cell of the whole mesh."""
    none = np.iinfo(np.int64).max
    first = mesh.comm.allreduce(int(mesh.fragment.origins[: len(wrong)][wrong].min(initial=none)), MPI.MIN)
    if first != none:
        raise InputError(f"{complaint} in cell {first} (cells count from 0)")


def refuse_large(comm: MPI.Comm, values: FloatArray, subject: str) -> None:
    """Raise on all ranks if a finite value is so large that its square would overflow."""
    size = largest(comm, np.abs(values[np.isfinite(values)]))
    if size > _LARGEST:
        raise InputError(f"{subject} reaches {size:.3g}, whose square would overflow; use units that bring it nearer 1")
