"""The pictures of a steady solution and its error."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...adaptivity.history import Level, level_of
from ...errors import InputError, one_of
from ...estimators.bound import Bound
from ...kernels.types import FloatArray
from ...parallel.exchange import largest
from ...schemes.solution import Solution
from .charts import Curve, line_chart
from .figure import Figure
from .maps import cell_map
from .marks import marks_of
from .raster import View, view_of

FIELDS = ("estimate", "pressure", "speed", "permeability", "error", "leak_flow")
# Values below this share of the largest take one colour, so that a few tiny ones do not use up the scale.
_FLOOR = 1e-3
# The speed falls as 1/r from a well, whose radius may be this share of the domain.
_FLOOR_WITH_WELLS = 1e-5
# Values that span more than this factor are coloured by their logarithm.
_LOGARITHMIC_SPAN = 50


def plot(bound: Bound, field: str = "estimate", *, cut: ArrayLike | None = None) -> Figure:
    """A map of the estimate by cell, or of another field. Collective.

    Args:
        field: One of `FIELDS`, a method of this bound, or a component.
        cut: In 3D, what lies beyond this point along all three axes is cut away. By default it is the middle.
    """
    one_of(field, (*FIELDS, *bound.estimate_cells, *bound.component_cells), "field")
    return field_map(view_of(bound.solution.mesh, cut), bound, field)


def field_map(view: View, bound: Bound, field: str) -> Figure:
    """As `plot`, in a view that several maps share."""
    if field == "pressure":
        return cell_map(view, bound.solution.pressure, "Pressure", marks=marks_of(view, bound.solution))
    if field == "leak_flow":
        if bound.leak_flow is None:
            raise InputError("the problem has no leaks")
        volumes = view.mesh.volumes[: view.mesh.owned_count]
        return cell_map(view, bound.leak_flow / volumes, "Flow into the leaks, for each unit of volume")
    if field == "speed":
        speeds = np.linalg.norm(bound.velocity, axis=1)
        floor = _FLOOR_WITH_WELLS if bound.solution.data.problem.wells else _FLOOR
        return size_map(view=view, values=speeds, title="Darcy speed", colours="cool", floor=floor)
    if field == "permeability":
        means = np.trace(cell_permeability(bound.solution), axis1=1, axis2=2) / view.mesh.dimension
        return size_map(view=view, values=means, title="Permeability (mean of the diagonal)", colours="cool", floor=0.0)
    if field == "error":
        if bound.error_cells is None:
            raise InputError("the true error is not known, because the problem has no `exact`")
        return size_map(
            view=view, values=bound.error_cells.array, title="True error by cell", colours="hot", floor=_FLOOR
        )
    if field in bound.component_cells:
        return size_map(
            view=view,
            values=bound.component_cells[field].array,
            title=f"The {field} component by cell",
            colours="hot",
            floor=_FLOOR,
        )
    method = bound.method if field == "estimate" else field
    return size_map(
        view=view,
        values=bound.estimate_cells[method].array,
        title=f"Estimated error by cell ({method})",
        colours="hot",
        floor=_FLOOR,
    )


def size_map(view: View, values: FloatArray, title: str, colours: str, floor: float) -> Figure:
    """A map of non-negative values by owned cell, which is logarithmic if they span a wide range. Collective."""
    log = largest(view.mesh.comm, values) > -_LOGARITHMIC_SPAN * largest(view.mesh.comm, -values)
    return cell_map(view, values, title, log=log, colours=colours, floor=floor)


def cell_permeability(solution: Solution) -> FloatArray:
    """Shape (owned cells, d, d): the mean of K."""
    permeability = solution.data.permeability
    mesh = solution.mesh
    d = mesh.dimension
    means = [mesh.cell_means(entry[permeability.rows]) for entry in permeability.mean.reshape(-1, d * d).T]
    return np.transpose(means).reshape(-1, d, d)[: mesh.owned_count]


def plot_convergence(levels: Sequence[Level | Bound]) -> Figure:
    """The bounds, and the true error if it is known, against the number of cells. Not collective."""
    cells = [level_of(level).cells for level in levels]
    curves = [
        Curve("upper bound", cells, [level.upper for level in levels]),
        Curve("true error", cells, [level.error for level in levels], dashed=True),
        Curve("lower bound", cells, [level.lower for level in levels]),
    ]
    return line_chart(curves, "Convergence", "cells", "flux error", log_x=True, log_y=True)
