"""Voronoi meshes, relaxed by Lloyd's iteration."""

import itertools
from dataclasses import replace

import numpy as np

from ...arrays.compiled import compiled
from ...arrays.numbering import number_rows, number_sets
from ...arrays.ragged import Ragged
from ...arrays.types import FloatArray, IntArray
from ...errors import ComputationError
from ..polytopes import OUTSIDE, Polytopes, from_cell_faces
from .clipping import Diagram, clip_cells
from .domains import Domain, grid_shape

# Each step moves the seeds this share of the way to their centroids; overshooting does the work of about ten steps.
_LLOYD_STEPS = (1.0, 1.8, 1.8, 1.8, 1.8, 1.0)
# Over the spacing of the seeds. Cells agree on their common vertices as long as no edge is lost in rounding.
_SHORTEST_EDGE = 1e-4
# How far seeds start out beyond their boxes. Without it the cells would stay in rows.
_STRAY = 0.4
_NUDGE = 0.05
_NUDGE_ROUNDS = 50


def voronoi(domain: Domain, cells: int) -> Polytopes:
    """Exactly so many cells in a box. A notched domain is made of mirror images of one block."""
    if domain.notched:
        block = Domain(np.zeros(domain.dimension), domain.high)
        return _mirrored(voronoi(block, max(1, round(cells / (2**domain.dimension - 1)))))
    lengths, random = domain.lengths / domain.lengths.max(), np.random.default_rng(cells)
    seeds = _stratified(lengths, cells, random)
    for share in _LLOYD_STEPS:
        centroids = clip_cells(seeds, lengths).centroids
        seeds = np.clip(seeds + share * (centroids - seeds), centroids / 2, (centroids + lengths) / 2)
    diagram = _without_short_edges(seeds, lengths, random)

    owners = np.repeat(np.arange(cells), np.diff(diagram.offsets))
    vertices, first = number_sets(Ragged.of_table(np.column_stack([diagram.planes, owners])))
    loops, offsets, face_cells = _faces(diagram.planes, diagram.links, owners)
    return Polytopes(domain.place(diagram.corners[first] / lengths), Ragged(vertices[loops], offsets), face_cells)


def _stratified(lengths: FloatArray, count: int, random: np.random.Generator) -> FloatArray:
    """A random point near each of `count` boxes of equal volume: slabs, cut into rows, cut into boxes."""
    shape, axes = grid_shape(lengths, count), len(lengths) - 1 - np.argsort(lengths[::-1], kind="stable")
    seeds, places, sizes = np.empty((count, len(lengths))), np.arange(count), np.full(count, count)
    for axis in axes:
        parts = sizes if axis == axes[-1] else np.minimum(shape[axis], sizes)
        part = places * parts // sizes
        start, end = -(-part * sizes // parts), -(-(part + 1) * sizes // parts)
        fractions = (start + random.uniform(-_STRAY, 1 + _STRAY, count) * (end - start)) / sizes
        seeds[:, axis] = (1 - np.abs(1 - np.abs(fractions))) * lengths[axis]
        places, sizes = places - start, end - start
    return seeds


def _without_short_edges(seeds: FloatArray, lengths: FloatArray, random: np.random.Generator) -> Diagram:
    """The seeds' diagram, after moving a seed of each very short edge a little."""
    spacing = lengths / grid_shape(lengths, len(seeds))
    for _ in range(_NUDGE_ROUNDS):
        diagram = clip_cells(seeds, lengths)
        short = _short_edge_ends(diagram.corners / spacing, diagram.links, _SHORTEST_EDGE)
        if not len(short):
            return diagram
        owners = np.searchsorted(diagram.offsets, short, side="right") - 1
        nudged = np.unique(np.maximum(owners, diagram.planes[short].max(axis=1)))
        shifted = seeds[nudged] + _NUDGE * spacing * random.uniform(-1, 1, (len(nudged), len(lengths)))
        seeds[nudged] = np.clip(shifted, seeds[nudged] / 2, (seeds[nudged] + lengths) / 2)
    raise ComputationError("the Voronoi cells keep an edge of nearly no length: ask for another number of cells")


def _mirrored(block: Polytopes) -> Polytopes:
    """Images of a mesh of the unit box in all the orthants but the negative one."""
    signs = np.array(list(itertools.product((-1.0, 1.0), repeat=block.points.shape[1])))[1:, ::-1]
    images = (signs[:, None] * block.points).reshape(-1, signs.shape[1])
    originals = np.tile(np.arange(len(block.points)), len(signs))
    vertices, first = number_rows(np.column_stack([originals, images < 0]))
    faces, sides = np.nonzero(block.face_cells != OUTSIDE)
    loops, cells = block.faces.take(faces), block.face_cells[faces, sides]
    copies = [replace(loops, values=row[loops.values]) for row in vertices.reshape(len(signs), -1)]
    all_cells = (block.cell_count * np.arange(len(signs))[:, None] + cells).ravel()
    return from_cell_faces(images[first], Ragged.joined(copies), all_cells)


@compiled
def _short_edge_ends(corners: FloatArray, links: IntArray, shortest: float) -> IntArray:
    ends, found = np.empty(links.size, np.int64), 0
    for v in range(len(links)):
        for w in links[v]:
            length = 0.0
            for k in range(corners.shape[1]):
                length += (corners[v, k] - corners[w, k]) ** 2
            if length < shortest**2:
                ends[found] = v
                found += 1
    return ends[:found]


@compiled
def _faces(planes: IntArray, links: IntArray, owners: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """Walk around each face, in the later of its cells. Returns the loops, their offsets and their cells."""
    d = planes.shape[1]
    loops, offsets = np.empty(planes.size, np.int64), np.zeros(planes.size // 2 + 1, np.int64)
    face_cells, walked, count = np.empty((planes.size // 2, 2), np.int64), np.zeros(planes.shape, np.bool_), 0
    for first in range(len(planes)):
        for i in range(d):
            plane = planes[first, i]
            if walked[first, i] or plane > owners[first]:
                continue
            end, previous, v = offsets[count], -1, first
            while v >= 0 and (v != first or previous < 0):
                loops[end], ahead = v, -1
                end += 1
                for j in range(d):
                    if planes[v, j] == plane:
                        walked[v, j] = True
                    elif links[v, j] != previous:
                        ahead = links[v, j]
                previous, v = v, ahead
            face_cells[count, 0], face_cells[count, 1] = owners[first], max(plane, OUTSIDE)
            count += 1
            offsets[count] = end
    return loops[: offsets[count]], offsets[: count + 1], face_cells[:count]
