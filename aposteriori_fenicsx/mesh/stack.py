"""Stacks of plane layers: one 2D mesh that holds a copy of a *plan* for each layer, without its inactive cells.

The copies share no vertex, and lie on the same coordinates. The copies of one cell or simplex of the plan are a
*column*, and two of them are *twins*. A rank holds the columns of its part of the plan, ghosts included, and twins list
their corners in the same order. To keep that so, a stack is never cut or refined itself: its plan is, and is then
stacked again.
"""

from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError
from ..kernels.ragged import ranges
from ..kernels.types import BoolArray, FloatArray, IntArray
from ..parallel.layout import Layout
from .mesh import Mesh, Stack
from .submesh import Submesh

# The plan's cell array that says in which layers each cell is active. No file's array has this name.
_ACTIVE = "\0active"
# A column's tables have a row for every layer, so a far greater number is a mistake that would fill the memory.
_MOST_LAYERS = 1000


def stack_layers(plan: Mesh, active: int | ArrayLike) -> Mesh:
    """A stack of aquifers over a plane mesh. `Darcy.leakance` joins them. Collective.

    Its cells are the active ones, layer by layer from the top, and within a layer in the plan's order.

    Args:
        plan: A 2D mesh. Its groups and cell arrays hold in every layer.
        active: The number of layers; or booleans of shape (layers, the plan's cells), the same on every rank.

    Examples:
        >>> import aposteriori_fenicsx as ap
        >>> ap.stack_layers(ap.generate_mesh("cartesian", [2, 1]), [[True, True], [True, False]])
        <Mesh of 3 cells in 2D>
    """
    if plan.dimension != 2 or plan.stack is not None:
        raise InputError("the plan of a stack must be a 2D mesh that is no stack itself")
    mask = _checked_mask(active, plan.cell_count)
    fragment = replace(
        plan.fragment,
        origins=plan.fragment.cell_ids,
        data={**plan.fragment.data, _ACTIVE: mask.T[plan.fragment.cell_ids]},
        catalogue=replace(plan.fragment.catalogue, origin_count=plan.cell_count),
    )
    return restacked(replace(plan, fragment=fragment))


def _checked_mask(active: int | ArrayLike, cell_count: int) -> BoolArray:
    if isinstance(active, Integral):
        if not 1 <= int(active) <= _MOST_LAYERS:
            raise InputError(f"a stack has from 1 to {_MOST_LAYERS} layers, not {active}")
        return np.ones((int(active), cell_count), bool)
    wanted = f"`active` must be the number of layers, or booleans of shape (layers, {cell_count})"
    try:
        mask = np.asarray(active)
    except ValueError:
        raise InputError(f"{wanted}, but its rows differ in length") from None
    if mask.dtype != bool or mask.shape[1:] != (cell_count,):
        raise InputError(f"{wanted}, not {mask.dtype} of shape {mask.shape}")
    if not mask.any():
        raise InputError("no cell of the stack is active")
    return mask


def restacked(plan: Mesh) -> Mesh:
    """The stack over a `Stack.plan`, or over a mesh that was cut or refined from one. Collective."""
    fragment = plan.fragment
    is_active = fragment.data[_ACTIVE][plan.simplex_offsets[:-1]]
    count = is_active.shape[1]
    cell_layers, columns, cell_layout = _copies(plan.layout, is_active)
    sizes = np.diff(plan.simplex_offsets)[columns]
    rows = ranges(plan.simplex_offsets[columns], sizes)
    simplex_cells = np.repeat(np.arange(len(columns)), sizes)
    layers = cell_layers[simplex_cells]

    ids = np.cumsum(plan.gather(is_active).T).reshape(count, -1) - 1
    vertex_count = plan.comm.allreduce(int(fragment.vertex_ids.max(initial=-1)) + 1, MPI.MAX)
    copied = fragment.take(rows)
    origin_count = fragment.catalogue.origin_count
    stacked = replace(
        copied,
        points=np.tile(fragment.points, (count, 1)),
        vertex_ids=(np.arange(count)[:, None] * vertex_count + fragment.vertex_ids).ravel(),
        simplices=copied.simplices + len(fragment.points) * layers[:, None],
        cell_ids=ids[layers, copied.cell_ids],
        origins=layers * origin_count + copied.origins,
        data={name: values for name, values in copied.data.items() if name != _ACTIVE},
        catalogue=replace(fragment.catalogue, origin_count=count * origin_count, cut_simplices=0),
    ).without_unused_points()
    simplex_layout = _copies(plan.submesh.layout, fragment.data[_ACTIVE])[2]
    submesh = Submesh(stacked.points, stacked.simplices, simplex_layout)
    return Mesh(stacked, submesh, cell_layout, simplex_cells, Stack(plan, count, layers, rows))


def _copies(layout: Layout, is_active: BoolArray) -> tuple[IntArray, IntArray, Layout]:
    """The layer and the original of each active copy of some entities, the owned ones first; and their layout."""
    owned_count = layout.owned_count
    layers, originals = np.nonzero(is_active[:owned_count].T)
    ghost_layers, ghosts = np.nonzero(is_active[owned_count:].T)
    owned = Layout.of_owned(layout.comm, len(layers))
    numbers = np.zeros(is_active.shape, np.int64)
    numbers[originals, layers] = owned.numbers
    layers = np.append(layers, ghost_layers)
    originals = np.append(originals, owned_count + ghosts)
    return layers, originals, replace(owned, numbers=layout.update(numbers)[originals, layers])


def stack_of(mesh: Mesh, subject: str) -> Stack:
    """`Mesh.stack`, for something that has a meaning only there."""
    if mesh.stack is None:
        raise InputError(f"{subject} needs a mesh with layers, which stack_layers makes")
    return mesh.stack


def refuse_stack(mesh: Mesh, function: str) -> None:
    """For a function that would take the layers for one plane mesh, or would lose them."""
    if mesh.stack is not None:
        raise InputError(f"{function} takes no stack of layers")


def cell_layers(mesh: Mesh) -> IntArray:
    """The layer of each local cell of a stack."""
    return stack_of(mesh, "a result by layer").layers[mesh.simplex_offsets[:-1]]


def cell_columns(mesh: Mesh) -> IntArray:
    """The local cell of the plan that each local cell of a stack is a copy of."""
    stack = stack_of(mesh, "a result by layer")
    return stack.plan.simplex_cells[stack.plan_simplices[mesh.simplex_offsets[:-1]]]


def by_column(stack: Stack, values: NDArray[Any], fill: float) -> NDArray[Any]:
    """Rows given by local simplex, in the shape (the plan's local simplices, layers, ...)."""
    table = np.full((len(stack.plan.simplex_cells), stack.count, *values.shape[1:]), fill, values.dtype)
    table[stack.plan_simplices, stack.layers] = values
    return table


def twins_below(stack: Stack) -> IntArray:
    """For each local simplex, its twin in the next active layer below; -1 if there is none."""
    order = np.argsort(stack.plan_simplices, kind="stable")
    is_pair = np.diff(stack.plan_simplices[order]) == 0
    below = np.full(len(order), -1)
    below[order[:-1][is_pair]] = order[1:][is_pair]
    return below


def plan_sides(stack: Stack, sides: IntArray) -> IntArray:
    """The flat indices in the plan of some sides of the stack."""
    return 3 * stack.plan_simplices[sides // 3] + sides % 3


def gather_layers(mesh: Mesh, values: ArrayLike) -> FloatArray:
    """As `Mesh.gather` for a stack, in the shape (layers, the plan's cells, ...), with NaN where inactive. Collective.

    Args:
        mesh: A stack. After a refinement, its plan is `mesh.stack.plan`.
        values: A row for each owned (or local) cell.
    """
    stack = stack_of(mesh, "gather_layers")
    rows = np.asarray(values, np.float64)
    if rows.ndim == 0 or len(rows) not in (mesh.owned_count, mesh.local_count):
        raise InputError(f"the values have the shape {rows.shape}, but this rank owns {mesh.owned_count} cells")
    owned = slice(mesh.owned_count)
    table = np.full((stack.plan.owned_count, stack.count, *rows.shape[1:]), np.nan)
    table[cell_columns(mesh)[owned], cell_layers(mesh)[owned]] = rows[owned]
    return np.swapaxes(stack.plan.gather(table), 0, 1)
