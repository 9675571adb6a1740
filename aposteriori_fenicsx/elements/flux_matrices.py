"""A_MFE: the energy products of the liftings of unit outflows through a polytope's faces."""

import numpy as np

from ..arrays.blocks import Blocks
from ..arrays.compiled import tight
from ..arrays.lanes import LANES, filled, load, store
from ..arrays.types import FloatArray, IntArray
from ..mesh.mesh import Mesh
from .kernels import Kernels
from .lifting import Room, cell_batches, lift_in_cell, pressure_drops, room_for

type Shapes = tuple[IntArray, IntArray, IntArray, IntArray, FloatArray, FloatArray]


def condense_flux(mesh: Mesh, kernels: Kernels) -> Blocks:
    """A_MFE alone, which takes less than half the time of all the matrices. Not collective."""
    flux = Blocks.zeros(mesh.faces.of_cells.offsets, mesh.faces.of_cells.offsets)
    for cells, rows in cell_batches(mesh):
        mass, room = kernels.flux_mass(rows), room_for_faces(mesh, cells)
        _condense_flux(cells.start, cells.stop, shapes_of(mesh), mass, flux.values, flux.offsets, room)
    return flux


def room_for_faces(mesh: Mesh, cells: slice) -> Room:
    """For one problem a face."""
    return room_for(mesh, cells, int(np.diff(mesh.faces.of_cells.offsets[cells.start : cells.stop + 1]).max()))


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
def lift_faces(cell: int, shapes: Shapes, mass: FloatArray, energy: FloatArray, room: Room) -> None:
    """Lift a unit outflow through each face into the room, and put A_MFE into `energy`."""
    simplex_offsets, slot_offsets, neighbours, side_slots, volumes, shares = shapes
    a, n, c, flux = simplex_offsets[cell], len(mass), len(room.corners), room.flux
    nf, volume = slot_offsets[cell + 1] - slot_offsets[cell], 0.0
    for s in range(n):
        volume += volumes[a + s]
    for s in range(n):
        for k in range(0, nf, LANES):
            store(room.net, (s, k), filled(volumes[a + s] / volume))
            for i in range(c):
                store(flux, (s * c + i, k), filled(0.0))
        for i in range(c):
            if side_slots[a + s, i] >= 0:
                flux[s * c + i, side_slots[a + s, i] - slot_offsets[cell]] = shares[a + s, i]
    lift_in_cell(mass, neighbours[a : a + n], a, volumes[a : a + n], nf, room)

    for k in range(0, nf, LANES):
        pressure_drops(mass, flux, k, room)
        for f in range(k, nf):
            parts = (filled(0.0), filled(0.0))
            for side in range(np.uint64(n * c)):
                parts = (parts[1], parts[0] + flux[side, np.uint64(f)] * load(room.drops, (side, 0)))
            store(room.cycles, (0, 0), parts[0] + parts[1])
            for g in range(k, min(k + LANES, f + 1)):
                energy[f * nf + g] = energy[g * nf + f] = room.cycles[0, g - k]


@tight
def _condense_flux(
    start: int, end: int, shapes: Shapes, mass: FloatArray, values: FloatArray, offsets: IntArray, room: Room
) -> None:
    first = shapes[0][start]
    for cell in range(start, end):
        own = mass[shapes[0][cell] - first : shapes[0][cell + 1] - first]
        lift_faces(cell, shapes, own, values[offsets[cell] :], room)
