"""The fields of an OpenFOAM case, as values on its mesh's cells and faces."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ....errors import InputError
from ....kernels.types import FloatArray
from ....mesh.polytopes import OUTSIDE, Polytopes
from ...meshes.openfoam_files import find_file
from ...parsing.text import naming, shown
from ..program_run import FaceConditions, Unreadable, whole_tensors
from .dictionaries import Dictionary, field_values, part_of, read_dictionary, text_of

_PRESSURES = ("fixedValue", "uniformFixedValue", "codedFixedValue")
_WALLS = ("zeroGradient", "empty", "symmetry", "symmetryPlane", "wedge", "slip")
_GRADIENTS = ("fixedGradient", "fixedFluxPressure", "darcyGradPressure")
# Fluxes are written with six digits by default.
_ROUNDING = 2e-5
# A flow through a face below this share of the largest is rounding.
_NO_FLOW = 1e-12
_FROM_FLUX = "The flux conditions on {} are the flows that OpenFOAM wrote for their faces."


@dataclass(frozen=True, eq=False)
class FoamField:
    """A field's file: what messages call it, and its entries."""

    name: str
    entries: Dictionary

    @property
    def kind(self) -> str:
        """Its class, such as volScalarField."""
        return text_of(self.entries, "class")

    @property
    def is_uniform(self) -> bool:
        """Whether it has one value inside, as an initial guess does."""
        return isinstance(self.entries.get("internalField"), str)

    @property
    def is_of_mass(self) -> bool:
        """Whether its dimensions are those of a mass for each unit of time."""
        return bool(re.match(r"\[\s*1\s+0\s+-1\s|\[\s*kg\s*(/\s*s|s\^-1)\s*\]", text_of(self.entries, "dimensions")))

    def patch(self, name: str) -> Dictionary:
        """The entries for a patch; none if they are only under a pattern or a group, which results never are."""
        patches = part_of(self.entries, "boundaryField")
        return part_of(patches, name) or part_of(patches, f'"{name}"')


def read_field(folder: Path, name: str, mesh: Polytopes) -> FoamField | None:
    """The field of this name in a time folder, if it is there."""
    if find_file(folder, name) is None:
        return None
    with naming(f"{folder.name}/{name}"):
        field = FoamField(f"{folder.name}/{name}", read_dictionary(folder, name, len(mesh.faces)))
        if "boundaryField" not in field.entries and "Internal" not in field.kind:
            raise InputError("it is cut off, or no field: it has no boundaryField")
    return field


def cell_values(field: FoamField, mesh: Polytopes) -> FloatArray:
    """Shape (cells, components). A symmetric tensor becomes a whole one."""
    with naming(field.name):
        if not field.kind.startswith("vol"):
            raise InputError(f"is a {shown(field.kind)}, and a field on cells is needed")
        values = field_values(
            field.entries, "value" if "Internal" in field.kind else "internalField", mesh.cell_count, "cells"
        )
    return whole_tensors(values) if values.shape[1] == 6 else values


def face_flux(field: FoamField, mesh: Polytopes) -> FloatArray:
    """The flow out of each face's owner. Patches of the type `empty` have no values, and no flow."""
    flux = np.zeros(len(mesh.faces))
    inner = np.flatnonzero(mesh.face_cells[:, 1] != OUTSIDE)
    with naming(field.name):
        flux[inner] = field_values(field.entries, "internalField", len(inner), "inner faces")[:, 0]
        for name, faces in mesh.face_groups.items():
            patch = field.patch(name)
            if not patch:
                raise InputError(f"it has no values for the patch {shown(name)}, so it belongs to another mesh")
            if text_of(patch, "type") != "empty":
                flux[faces] = field_values(patch, "value", len(faces), f"faces of the patch {shown(name)}")[:, 0]
    if len(inner) + sum(map(len, mesh.face_groups.values())) != len(flux):
        raise InputError("boundary: its patches do not hold each face of the boundary once")
    return flux


def face_conditions(
    potential: FoamField, flux: FloatArray | None, mesh: Polytopes, *, has_inflow: bool
) -> FaceConditions | Unreadable:
    """The potential's fixed values, and on other patches the flux's values.

    With `has_inflow`, as in potentialFoam, a patch on which the potential has no gradient need not be a wall.
    """
    pressure = np.full(len(mesh.faces), np.nan)
    outflow = np.full(len(mesh.faces), np.nan)
    with_flow = []
    for name, faces in mesh.face_groups.items():
        patch = potential.patch(name)
        kind = text_of(patch, "type")
        if kind in _PRESSURES and "value" in patch:
            try:
                pressure[faces] = field_values(patch, "value", len(faces), f"faces of the patch {shown(name)}")[:, 0]
            except InputError as error:
                return Unreadable(f"{potential.name}: {error}")
        elif kind not in _WALLS + _GRADIENTS:
            return Unreadable(f"{potential.name} has a condition on {shown(name)} that is not read, {shown(kind)}")
        elif flux is None and (kind in _GRADIENTS or has_inflow):
            return Unreadable(f"without a face flux, {potential.name} does not tell the flow through {shown(name)}")
        elif flux is not None and np.abs(flux[faces]).max() > _NO_FLOW * np.abs(flux).max():
            outflow[faces] = flux[faces]
            with_flow.append(repr(name))
    assumes = (_FROM_FLUX.format(", ".join(with_flow)),) * bool(with_flow)
    return FaceConditions(pressure, outflow, rounding=_ROUNDING, assumes=assumes)
