"""The layers of a stack, drawn side by side."""

from dataclasses import replace

import numpy as np

from ...kernels.types import FloatArray
from ...mesh.mesh import Mesh, Stack

# Between two layers, as a share of the plan's longer side. It holds a layer's label.
_GAP = 0.16


def layer_offsets(stack: Stack) -> FloatArray:
    """Shape (layers, 2): by how much each is moved, so that they fill a square in reading order. Collective."""
    lengths = np.ptp(stack.plan.bounds, axis=0)
    width, height = lengths + _GAP * lengths.max()
    columns = int(np.clip(np.ceil(np.sqrt(stack.count * height / width)), 1, stack.count))
    rows, places = np.divmod(np.arange(stack.count), columns)
    return np.column_stack([places * width, -rows * height])


def side_by_side(mesh: Mesh, stack: Stack, offsets: FloatArray) -> Mesh:
    """The same cells, with each layer moved by its offset."""
    layers = np.zeros(len(mesh.submesh.points), np.int64)
    layers[mesh.submesh.simplices] = stack.layers[:, None]
    return replace(mesh, submesh=replace(mesh.submesh, points=mesh.submesh.points + offsets[layers]))
