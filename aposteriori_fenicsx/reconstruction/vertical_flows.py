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
from ..problems.moments import quadratic_means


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


def source_variation(
    mesh: Mesh, data: Data, by_simplex: FloatArray | float = 0.0, nodal: FloatArray | float = 0.0
) -> FloatArray:
    """What is quadratic of f - s less its mean in each cell, by local simplex and node. Collective.

    `by_simplex` and `nodal` are `Sinks.by_simplex` and `Sinks.variation` of s.
    """
    source = data.source
    within = np.zeros((mesh.submesh.owned_count, len(quadratic_means(2)))) - nodal
    if source.variation is not None:
        within += source.variation * source.smooth[:, None]
    means = (data.source_integrals - by_simplex) / mesh.submesh.volumes
    return mesh.submesh.layout.spread(within) + (means - mesh.cell_means(means)[mesh.simplex_cells])[:, None]


def varying_drive(mesh: Mesh, data: Data, leakance: Exchange, wanted: FloatArray, sources: FloatArray) -> FloatArray:
    """A drive that passes nothing through any whole cell, and varies within the cells as far as that pays.

    In each column of simplices, its flow q minimises

        Σ over links of ‖q - ℓ v‖²/ℓ + Σ over layers of C² ‖r - q below + q above‖²,

    where C is the layer's constant of oscillation. So what varies passes straight through a layer that conducts badly,
    or out of it. The tridiagonal system is eliminated from the top, by weighted means. Not collective.

    Args:
        mesh: The cells.
        data: The problem.
        leakance: Its own.
        wanted: Shape (sites, nodes): v, but for its means in the cells.
        sources: r, from `source_variation`.
    """
    submesh = mesh.submesh
    links = simplex_links(leakance)
    cells = leakance.groups(mesh)

    def less_mean(nodal: FloatArray) -> FloatArray:
        return nodal - leakance.mean_by_group(mesh, nodal)[cells, None]

    # Coefficients that are constant in each cell keep the means zero.
    densities = (leakance.by_group(mesh, links.conductance) / mesh.volumes)[cells, None]
    everywhere = Sites(submesh, np.arange(len(submesh.simplices)))
    diameters = data.permeability.diameters(submesh, everywhere.simplices)
    costs = mesh.cell_means(everywhere.oscillation_constants(diameters, 2) ** 2)[mesh.simplex_cells, None]

    # By simplex: the layers from the top down to it cost `weights` (q - `ideal`)² for the flow q below it.
    weights = costs.copy()
    ideal = sources.copy()
    wanted = less_mean(wanted)
    for rows in links.from_top:
        upper = links.upper[rows]
        lower = links.lower[rows]
        with_link = weights[upper] + 1 / densities[rows]
        ideal[upper] = (weights[upper] * ideal[upper] + wanted[rows]) / with_link
        weights[upper] = with_link
        ideal[lower] += ideal[upper]
        weights[lower] = in_series(with_link, costs[lower])
    flows = np.zeros(sources.shape)
    for rows in reversed(links.from_top):
        upper = links.upper[rows]
        lower = links.lower[rows]
        pulls = weights[upper] * ideal[upper] + costs[lower] * (flows[lower] - sources[lower])
        flows[upper] = pulls / (weights[upper] + costs[lower])
    return less_mean(flows[links.upper] / densities)
