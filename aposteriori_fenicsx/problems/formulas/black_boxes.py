"""Python functions of which only values can be had."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ...kernels.types import FloatArray


@dataclass(frozen=True, eq=False)
class Sampled:
    """The leaf of a "black box" expression.

    Attributes:
        function: Of points of shape (3, n).
        reason: Why it has no trace: a clause such as "it calls NumPy's sort", with no capital and no full stop.
    """

    function: Callable[[FloatArray], Any]
    reason: str

    def __call__(self, points: FloatArray) -> Any:
        return self.function(points)
