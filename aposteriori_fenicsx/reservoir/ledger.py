"""The running totals of a run, which are the same on every rank."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from ..arrays.types import FloatArray
from ..errors import InputError
from .report import CAUSES, Checkpoint


@dataclass(eq=False)
class Ledger:
    """All that a restart needs beside the cells' contents.

    Attributes:
        initial: The amount of each component at the start.
        produced: Shape (wells, components).
        injected: Likewise.
        squares: The time integrals of the squares of the `CAUSES`, the residual's bound and the nonconformity's.
        periods: How many are done.
        time: Since the start.
        proposal: The length of the next step.
        length: That of the last one.
        spatial: Its spatial estimator, a root of a second.
        temporal: Likewise.
        nonlinearity: What its first Newton iteration left.
        steps: Accepted ones.
        linear: Iterations.
        nonlinear: Likewise.
        cell_seconds: The time integral of the number of cells.
    """

    initial: FloatArray
    produced: FloatArray
    injected: FloatArray
    squares: FloatArray
    periods: int = 0
    time: float = 0.0
    proposal: float = 0.0
    length: float = 0.0
    spatial: float = 0.0
    temporal: float = 0.0
    nonlinearity: float = 0.0
    steps: int = 0
    linear: int = 0
    nonlinear: int = 0
    cell_seconds: float = 0.0

    @classmethod
    def opened(cls, initial: FloatArray, wells: int) -> Self:
        """At the start."""
        return cls(initial, np.zeros((wells, len(initial))), np.zeros((wells, len(initial))), np.zeros(len(CAUSES) + 2))

    def arrays(self) -> Checkpoint:
        """A copy."""
        return {entry.name: np.array(getattr(self, entry.name)) for entry in fields(self)}

    def restore(self, start: Mapping[str, Any]) -> None:
        """From a checkpoint."""
        for name, own in self.arrays().items():
            found = saved(start, name, own.shape).astype(own.dtype)
            setattr(self, name, found if found.ndim else found.item())

    def mass_balance(self, in_place: FloatArray, scales: FloatArray) -> float:
        """A component of which there has been next to none is measured against a millionth of all fluids."""
        entered = self.initial + np.maximum(self.injected, 0).sum(axis=0)
        lost = np.abs(in_place - self.initial - self.injected.sum(axis=0) + self.produced.sum(axis=0))
        return float(np.max(lost / np.maximum(entered, 1e-6 * (entered @ scales) / scales)))


def saved(start: Mapping[str, Any], name: str, shape: tuple[int, ...]) -> FloatArray:
    """A checkpoint's array, checked."""
    found = np.asarray(start[name]) if name in start else None
    if found is None or found.shape != shape or found.dtype.kind not in "fiu" or not np.isfinite(found).all():
        raise InputError(
            f"the checkpoint does not fit this model: {name!r} must be finite numbers of the shape {shape}"
        )
    return found.astype(np.float64)
