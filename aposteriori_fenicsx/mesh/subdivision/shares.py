"""Name the submesh of one rank's share as it is named in the whole mesh."""

from dataclasses import replace

import numpy as np

from ...kernels.types import IntArray
from ..fragment import UNLABELLED, Fragment
from ..polytopes import GlobalIds

# The ids of the faces' centres and of the cells' apexes start here, above those of all other points.
_CENTRES = 1 << 60
_APEXES = 1 << 61
# No generated face has more edges.
_LABELS_A_FACE = 128


def with_global_ids(fragment: Fragment, ids: GlobalIds, fanned: IntArray, coned: IntArray) -> Fragment:
    """For a fragment whose points are the share's, then the centres of these faces and the apexes of these cells.

    A label's id comes from its face's, and from its place among that face's labels. Sides are relabelled in place.
    """
    faces = fragment.labels.origins
    cells = ids.cells[fragment.cell_ids]
    label_ids = _LABELS_A_FACE * ids.faces[faces]
    if np.any(faces[1:] == faces[:-1]):
        label_ids += np.arange(len(faces)) - np.searchsorted(faces, faces)
    np.append(label_ids, UNLABELLED).take(fragment.side_labels, out=fragment.side_labels, mode="wrap")
    return replace(
        fragment,
        vertex_ids=np.concatenate([ids.points, _CENTRES + ids.faces[fanned], _APEXES + ids.cells[coned]]),
        cell_ids=cells,
        labels=replace(fragment.labels, ids=label_ids, origins=ids.faces[faces]),
        origins=cells,
        catalogue=replace(fragment.catalogue, origin_count=ids.cell_count),
    )
