"""Refine a stack of layers: all the cells of a column are split alike."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...kernels.types import BoolArray, IntArray
from ..mesh import Mesh, Stack
from ..stack import by_column, cell_columns, restacked

# The stack's cell ids, while the plan carries them. No file's array has this name.
_PARENTS = "\0parents"


def refine_columns(
    mesh: Mesh, stack: Stack, marked: BoolArray, refine: Callable[[Mesh, BoolArray], tuple[Mesh, IntArray]]
) -> tuple[Mesh, IntArray]:
    """As `refine`, which is applied to the plan's cells whose column has a marked cell. Collective."""
    plan = stack.plan
    columns = np.zeros(plan.owned_count, bool)
    columns[cell_columns(mesh)[: mesh.owned_count][marked]] = True

    # The plan carries the arrays that differ from layer to layer.
    own = {name: values for name, values in mesh.fragment.data.items() if name not in plan.fragment.data}
    own[_PARENTS] = mesh.fragment.cell_ids
    data = plan.fragment.data | {name: by_column(stack, values, 0) for name, values in own.items()}
    finer_plan, _ = refine(replace(plan, fragment=replace(plan.fragment, data=data)), columns)
    carried = {name: finer_plan.fragment.data.pop(name) for name in own}

    finer = restacked(finer_plan)
    assert finer.stack is not None
    for name, values in carried.items():
        finer.fragment.data[name] = values[finer.stack.plan_simplices, finer.stack.layers]
    return finer, finer.fragment.data.pop(_PARENTS)[finer.simplex_offsets[:-1]]
