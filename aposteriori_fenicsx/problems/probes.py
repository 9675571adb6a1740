"""The parts of the domain whose mean pressure is asked for."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..mesh.mesh import Mesh
from ..parallel.exchange import total
from . import inequalities
from .fields import indicator
from .formulas.expression import apply, coordinate, summed
from .permeability import Permeability
from .problem import Probe, Well
from .source import Source, no_source, sample_source, with_wells
from .wells import Obstacles, sample_wells


def sample_probe(
    mesh: Mesh, name: str, probe: Probe, permeability: Permeability, obstacles: Obstacles, *, cubic: bool
) -> Source:
    """The function that is 1 on the probe and 0 elsewhere, as the source of its adjoint problem. Collective.

    `cubic` is as for `sample_source`.
    """
    subject = f"the probe {name!r}"
    inside = indicator(mesh, probe.group, probe.where, subject, probe.layer)
    if probe.at is not None and probe.radius is not None:
        if len(probe.at) != mesh.dimension:
            raise InputError(f"`at` of {subject} has {len(probe.at)} coordinates, but the mesh is {mesh.dimension}D")
        if mesh.dimension == 2 and probe.group is None and probe.where is None:
            # A disc is a well of the adjoint problem. One that is refused as a well is left to quadrature.
            with suppress(InputError):
                well = Well(at=probe.at, radius=probe.radius, rate=1.0, layer=probe.layer)
                disc = sample_wells(mesh, {name: well}, permeability, obstacles, cubic=cubic)
                return with_wells(no_source(len(mesh.submesh.simplices), mesh.submesh.owned_count), disc, disc.volumes)
        square = summed((coordinate(axis) - float(centre)) ** 2 for axis, centre in enumerate(probe.at))
        inside = inside * apply("less", square, probe.radius**2)
    source = sample_source(mesh, inside, permeability, cubic=cubic)
    unresolved = 0.0 if source.unresolved is None else total(mesh.comm, source.unresolved)
    if not source.size > unresolved * (1 + 1e-9):
        raise InputError(f"{subject} selects nothing of the mesh")
    return _bounded_in_cubes(mesh, source, permeability) if cubic else source


def _bounded_in_cubes(mesh: Mesh, source: Source, permeability: Permeability) -> Source:
    """With the oscillation that Poincaré's inequality in L^(3/2) gives, where that is less.

    If the probe covers the share m of a simplex, the mean of |f - m|³ there is at most m (1 - m).
    """
    submesh = mesh.submesh
    owned = submesh.layout.owned
    volumes = submesh.volumes[owned]
    shares = source.integrals[owned] / volumes
    unknown = source.uncertainty + (0.0 if source.unresolved is None else source.unresolved)
    cubes = np.abs(shares * (1 - shares)) + unknown / volumes
    terms = inequalities.cubic_poincare() * permeability.diameters(submesh, owned) * np.sqrt(volumes) * np.cbrt(cubes)
    is_less = terms < source.oscillation
    return replace(source, smooth=source.smooth & ~is_less, oscillation=np.where(is_less, terms, source.oscillation))
