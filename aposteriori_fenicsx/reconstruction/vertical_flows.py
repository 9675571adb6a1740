"""The flows between the layers of a stack: as edges of the spanning forest, and as they vary within a cell."""

from dataclasses import replace

import numpy as np

from ..kernels.ragged import Ragged, order_by
from ..kernels.types import FloatArray
from ..mesh.faces import REMOTE, Faces
from ..mesh.mesh import Mesh
from ..problems.data import Data
from ..problems.exchanges import Exchange, Sites
from ..problems.leakance import Links, in_series, simplex_links


def faces_with_links(mesh: Mesh, links: Links) -> Faces:
    """The faces, and after them one for each local cell: its link down, or a face that no cell has. Not collective.

    Only `cells`, `of_cells`, `signs` and `layout` know the links, which is all that a graph of the cells needs.
    """
    faces = mesh.faces
    ends = np.full((mesh.local_count, 2), REMOTE)
    ends[links.upper] = np.column_stack([links.upper, links.lower])
    order, offsets = order_by(np.concatenate([faces.of_cells.rows, links.upper, links.lower]), mesh.local_count)
    edges = np.concatenate([faces.of_cells.values, np.tile(len(faces) + links.upper, 2)])
    return replace(
        faces,
        cells=np.concatenate([faces.cells, ends]),
        of_cells=Ragged(edges[order], offsets),
        signs=np.append(faces.signs, np.repeat([1.0, -1.0], len(links.upper)))[order],
        layout=faces.layout.joined(mesh.layout),
    )


def following_leakance(
    mesh: Mesh, data: Data, leakance: Exchange, drive: FloatArray, of_potential: FloatArray
) -> FloatArray:
    """A drive with the same flow in each cell, which varies there as the potential's does, as far as it pays.

    Let v be the potential's variation in a cell, and q that of the flow. In each column of simplices q minimises

        Σ over links of ‖q - ℓ v‖²/ℓ + Σ over layers of C² ‖q below - q above‖²,

    where C is the layer's constant of oscillation. So a variation passes straight through a layer that conducts badly.
    The tridiagonal system is eliminated from the top, in sums of positive terms. Not collective.
    """
    submesh = mesh.submesh
    links = simplex_links(leakance)
    cells = leakance.groups(mesh)
    totals = leakance.by_group(mesh, links.conductance)[cells]

    def less_mean(nodal: FloatArray) -> FloatArray:
        return nodal - leakance.mean_by_group(mesh, nodal)[cells, None]

    # Coefficients that are constant in each cell keep the means zero.
    densities = totals / mesh.volumes[cells]
    everywhere = Sites(submesh, np.arange(len(submesh.simplices)))
    diameters = data.permeability.diameters(submesh, everywhere.simplices)
    costs = mesh.cell_means(everywhere.oscillation_constants(diameters, 2) ** 2)[mesh.simplex_cells]

    # By simplex: what the layers from the top down to it charge for its q below, and what they ask of that q.
    charges = costs.copy()
    asked = np.zeros((len(costs), drive.shape[1]))
    pivots = np.empty(len(totals))
    loads = less_mean(of_potential - drive)
    for rows in links.from_top:
        upper, lower = links.upper[rows], links.lower[rows]
        pivots[rows] = 1 / densities[rows] + charges[upper]
        loads[rows] += asked[upper]
        charges[lower] = in_series(pivots[rows], costs[lower])
        asked[lower] = (charges[lower] / pivots[rows])[:, None] * loads[rows]
    flows = np.zeros(asked.shape)
    for rows in reversed(links.from_top):
        upper, lower = links.upper[rows], links.lower[rows]
        flows[upper] = (loads[rows] + costs[lower, None] * flows[lower]) / (pivots[rows] + costs[lower])[:, None]
    return drive + less_mean(flows[links.upper] / densities[:, None])
