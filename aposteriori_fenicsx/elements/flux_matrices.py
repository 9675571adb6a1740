"""A_MFE: the energy products of the liftings of unit outflows through a polytope's faces."""

import numpy as np

from ..arrays.blocks import Blocks
from ..arrays.compiled import tight
from ..arrays.cursors import Cursor, at, prefetch
from ..arrays.lanes import LANES, Lanes, load, store
from ..arrays.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from .kernels import Kernels
from .lifting import Room, cell_batches, factor_cycles, lift_faces, room_for
from .roots import CORNERS

type Shapes = tuple[IntArray, IntArray, np.ndarray, np.ndarray, FloatArray, FloatArray]


def condense_flux(mesh: Mesh, kernels: Kernels) -> Blocks:
    """A_MFE alone, which takes less than half the time of all the matrices. Not collective."""
    slots, cells = mesh.faces.of_cells, slice(0, mesh.local_count)
    flux, room = Blocks.zeros(slots.offsets), room_for(mesh, cells, int(slots.sizes.max(initial=0)))
    for start, end, roots in cell_batches(mesh, kernels, cells):
        _condense_flux(start, end, shapes_of(mesh), roots, flux.values, flux.offsets, room)
    return flux


def shapes_of(mesh: Mesh) -> Shapes:
    """The arrays that the kernels need of the mesh."""
    faces, submesh = mesh.faces, mesh.submesh
    return (
        mesh.simplex_offsets,
        faces.of_cells.offsets,
        submesh.neighbours,
        faces.side_slots,
        submesh.volumes,
        faces.side_shares,
    )


@tight
def pose_faces(cell: int, shapes: Shapes, roots: FloatArray, room: Room) -> int:
    """`factor_cycles` for a unit outflow through each face, with a constant divergence."""
    simplex_offsets, slot_offsets, neighbours, side_slots, volumes, side_shares = shapes
    a, n, c, slot, volume = simplex_offsets[cell], len(roots), side_slots.shape[1], slot_offsets[cell], 0.0
    for s in range(n):
        volume += at(volumes, a)[s]
    for s in range(n):
        for line in range(roots.shape[1]):
            prefetch(roots, (s * roots.shape[1] + line) * LANES)
        at(room.tree.nets, 0)[s] = at(volumes, a)[s] / volume
        flows, shares = at(room.tree.flows, CORNERS * s), at(room.tree.shares, CORNERS * s)
        for i in range(c):
            flows[i], shares[i] = at(side_slots, (a + s) * c)[i] - slot, at(side_shares, (a + s) * c)[i]
    return factor_cycles(room, roots, neighbours[a : a + n], a, slot_offsets[cell + 1] - slot)


@tight
def put_energies(room: Room, faces: int, face: int, mean: Lanes, energies: Cursor) -> None:
    """After `lift_faces`, the entries of A_MFE for those faces: the cell's `mean` pressure less that of each face."""
    drives = at(room.tree.drives, 0)
    for f in range(face, faces):
        store(drives, f * LANES, load(drives, f * LANES) + mean)
        for g in range(face, min(face + LANES, f + 1)):
            energies[f * faces + g] = energies[g * faces + f] = drives[f * LANES + g - face]


@tight
def _condense_flux(
    start: int, end: int, shapes: Shapes, roots: FloatArray, values: FloatArray, offsets: IntArray, room: Room
) -> None:
    simplex_offsets, slot_offsets = shapes[0], shapes[1]
    for cell in range(start, end):
        own = roots[simplex_offsets[cell] - simplex_offsets[start] : simplex_offsets[cell + 1] - simplex_offsets[start]]
        faces, chords = slot_offsets[cell + 1] - slot_offsets[cell], pose_faces(cell, shapes, own, room)
        for face in range(0, faces, LANES):
            put_energies(room, faces, face, lift_faces(room, len(own), chords, faces, face), at(values, offsets[cell]))
