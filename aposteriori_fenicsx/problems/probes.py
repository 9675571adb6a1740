"""The parts of the domain whose mean pressure is asked for."""

from ..errors import InputError
from ..mesh.mesh import Mesh
from ..parallel.exchange import total
from .fields import indicator
from .formulas.expression import apply, coordinate, summed
from .permeability import Permeability
from .problem import Probe
from .source import Source, sample_source


def sample_probe(mesh: Mesh, name: str, probe: Probe, permeability: Permeability) -> Source:
    """The function that is 1 on the probe and 0 elsewhere, as the source of its adjoint problem. Collective."""
    subject = f"the probe {name!r}"
    inside = indicator(mesh, probe.group, probe.where, subject)
    if probe.at is not None and probe.radius is not None:
        if len(probe.at) != mesh.dimension:
            raise InputError(f"`at` of {subject} has {len(probe.at)} coordinates, but the mesh is {mesh.dimension}D")
        square = summed((coordinate(axis) - float(centre)) ** 2 for axis, centre in enumerate(probe.at))
        inside = inside * apply("less", square, probe.radius**2)
    source = sample_source(mesh, inside, permeability, cubic=False)
    unresolved = 0.0 if source.unresolved is None else total(mesh.comm, source.unresolved)
    if not source.size > unresolved * (1 + 1e-9):
        raise InputError(f"{subject} selects nothing of the mesh")
    return source
