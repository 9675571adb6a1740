"""Fill a notched domain with mirror images of one block."""

import numpy as np

from ...kernels.numbering import pair_up
from ...kernels.ragged import Ragged
from ..polytopes import OUTSIDE, GlobalIds, Polytopes


def mirrored(block: Polytopes, ids_a_cell: int) -> Polytopes:
    """The images of a share of the unit box in all the orthants but the negative one.

    Bit k of an image's number is set where axis k is positive. What lies in a mirror belongs to its positive side.
    The ids of points and faces are below `ids_a_cell` times the number of cells.
    """
    assert block.ids is not None
    d = block.points.shape[1]
    count = len(block.ids.cells)
    cells = block.ids.cell_count
    images = np.arange(1, 2**d)[:, None]
    stride = ids_a_cell * cells
    signs = 2.0 * (images >> np.arange(d) & 1) - 1
    mirrors = (block.points == 0) @ (1 << np.arange(d))
    point_ids, first, vertices = np.unique(
        ((images | mirrors) * stride + block.ids.points).ravel(), return_index=True, return_inverse=True
    )
    points = (signs[:, None] * block.points).reshape(-1, d)[first] + 0.0

    mirrors = np.bitwise_and.reduceat(mirrors[block.faces.values], block.faces.offsets[:-1])
    face_ids, first, faces = np.unique(
        ((images | mirrors) * stride + block.ids.faces).ravel(),
        return_index=True,
        return_inverse=True,
    )
    copies = vertices.reshape(len(images), len(block.points))
    loops = Ragged.joined([Ragged(row[block.faces.values], block.faces.offsets) for row in copies]).take(first)
    sides = np.where(block.face_cells == OUTSIDE, OUTSIDE, block.face_cells + count * (images[:, None] - 1)).reshape(
        -1, 2
    )
    face_cells = sides[first]
    twins = pair_up(faces, first)[:, 1]
    face_cells[twins >= 0, 1] = sides[twins[twins >= 0], 0]
    ids = GlobalIds(point_ids, face_ids, (cells * (images - 1) + block.ids.cells).ravel(), cells * len(images))
    return Polytopes(points, loops, face_cells, ids=ids)
