"""The data of adjoint problems: the same medium, exchanges and boundary parts, with other sources and pressures."""

from dataclasses import replace

import numpy as np

from ..mesh.mesh import Mesh
from .data import Data
from .floating import evened_integrals
from .source import Source, no_source


def without_data(data: Data) -> Data:
    """No source, no given flux, and zero for every given pressure and every floor."""
    boundary = data.boundary
    none = np.zeros(len(boundary.sides))
    exchanges = tuple(
        replace(
            exchange,
            outer=0 * exchange.outer,
            floor=None if exchange.floor is None else 0 * exchange.floor,
            misfit=0 * exchange.misfit,
        )
        for exchange in data.exchanges
    )
    return replace(
        data,
        source=no_source(len(data.source_integrals), len(boundary.oscillation)),
        source_integrals=np.zeros(len(data.source_integrals)),
        boundary=replace(
            boundary,
            means=none,
            deviations=none,
            unresolved=none,
            loads=0 * boundary.loads,
            oscillation=0 * boundary.oscillation,
            inflow_size=0.0,
            uncertainty=0.0,
        ),
        exchanges=exchanges,
        unresolved_source=None,
    )


def adjoint_of_flow(data: Data, *names: str) -> Data:
    """The pressure is 1 on the Dirichlet boundaries of these names, and beyond the leaks and Robin boundaries."""
    bare = without_data(data)
    boundary = data.boundary
    named = [condition.name in names and condition.is_dirichlet for condition in boundary.conditions]
    means = np.array([*named, False], float)[boundary.chosen]
    exchanges = tuple(
        replace(exchange, outer=exchange.outer + 1) if exchange.name in names and not exchange.is_jump else exchange
        for exchange in bare.exchanges
    )
    return replace(bare, boundary=replace(bare.boundary, means=means), exchanges=exchanges)


def adjoint_of_probe(mesh: Mesh, data: Data, probe: Source) -> Data:
    """The source is 1 on the probe. In a floating piece, where p has mean zero, less its mean. Collective."""
    integrals = evened_integrals(mesh, data.floating, probe.integrals)
    unresolved = None
    if probe.unresolved is not None:
        spread = mesh.submesh.layout.spread(probe.unresolved)
        unresolved = 2 * spread - evened_integrals(mesh, data.floating, spread)
    return replace(without_data(data), source=probe, source_integrals=integrals, unresolved_source=unresolved)


def all_wet(data: Data) -> Data:
    """With each one-sided leak as a linear one."""
    floating = replace(
        data.floating,
        is_only_leaky=data.floating.is_only_leaky | data.floating.is_only_drained,
        is_only_drained=np.zeros_like(data.floating.floats),
        anchors_without_drains=data.floating.anchors,
    )
    return replace(data, exchanges=tuple(exchange.two_sided() for exchange in data.exchanges), floating=floating)


def all_dry(data: Data) -> Data:
    """Without the one-sided leaks."""
    floating = replace(
        data.floating,
        floats=data.floating.floats | data.floating.is_only_drained,
        is_only_drained=np.zeros_like(data.floating.floats),
        anchors=data.floating.anchors_without_drains,
    )
    return replace(data, exchanges=tuple(leak for leak in data.exchanges if leak.floor is None), floating=floating)
