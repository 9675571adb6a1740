"""From fields as users give them to expressions on a mesh. Collective, also in failure, where a check needs it."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.types import BoolArray, FloatArray
from ..mesh.mesh import Mesh
from .formulas.cases import has_tests, positive_by_cases
from .formulas.expression import Expression, apply, constant, table
from .formulas.parsing import ONLY_IN_TIME, parse
from .formulas.tracing import black_boxes, trace_components
from .formulas.vocabulary import truth
from .layer_fields import as_one_array, face_values_by_simplex, in_all_layers, in_layer, layer_members
from .problem import ByLayer, CellArray, FaceArray, Field, Periods
from .refusal import refuse_simplices

type Matrix = list[list[Expression]]

# The entries of a symmetric matrix in the order of VTK, which is also how the kernels take them.
SYMMETRIC_ENTRIES = {2: [(0, 0), (1, 1), (0, 1)], 3: [(0, 0), (1, 1), (2, 2), (0, 1), (1, 2), (0, 2)]}


def is_ufl(field: Any) -> bool:
    """Whether the field is a UFL expression, as DOLFINx's `Function`s and `Constant`s are."""
    return hasattr(field, "ufl_shape")


def _ufl_entries(mesh: Mesh, field: Any, subject: str, *shapes: tuple[int, ...]) -> Any:
    """One expression, or nested lists of them."""
    from .ufl_fields import ufl_field

    if mesh.stack is not None:
        raise InputError(f"{subject} is a UFL expression, which has no meaning on a stack; give a formula or an array")
    if field.ufl_shape not in shapes:
        raise InputError(f"{subject} has the shape {field.ufl_shape}, but must have {' or '.join(map(str, shapes))}")
    return ufl_field(mesh, field, subject).tolist()


def _traced(mesh: Mesh, function: Any) -> list[Expression]:
    """The function's components: traces on all ranks, or black boxes on all, even if it reads a rank's own data."""
    components = trace_components(function, mesh.bounds)
    reason = components[0].leaf.reason if components[0].operation == "black box" else None
    reason = next(filter(None, mesh.comm.allgather(reason)), None)
    return components if reason is None else black_boxes(function, len(components), reason)


def scalar_field(mesh: Mesh, field: Field, subject: str) -> Expression:
    """The expression of a scalar field, which messages call `subject`."""
    if isinstance(field, Expression):
        return field
    if isinstance(field, Periods):
        raise InputError(f"{subject} changes by period, but {ONLY_IN_TIME}")
    if isinstance(field, Real):
        return constant(float(field))
    if isinstance(field, str):
        try:
            return parse(field)
        except InputError as error:
            raise InputError(f"{subject}: {error}") from None
    if isinstance(field, Mapping):
        members = _group_members(mesh, field, subject)
        return _by_group(members, [scalar_field(mesh, part, subject) for part in field.values()])
    if isinstance(field, ByLayer):
        layers = layer_members(mesh, field, subject)
        if (values := as_one_array(mesh, field)) is not None:
            return scalar_field(mesh, values, subject)
        return _by_layer(layers, [scalar_field(mesh, part, subject) for part in field.layers])
    if isinstance(field, FaceArray):
        return table(face_values_by_simplex(mesh, field, subject))
    if is_ufl(field):
        return _ufl_entries(mesh, field, subject, ())
    if callable(field):
        components = _traced(mesh, field)
        if len(components) != 1:
            raise InputError(
                f"{subject} is a function that returns {len(components)} values a point, but must have one"
            )
        return components[0]
    values = _simplex_rows(mesh, field, subject)
    if values.shape[1] != 1:
        raise InputError(f"{subject} has {values.shape[1]} values a cell, but must have one")
    return table(values[:, 0])


def vector_field(mesh: Mesh, field: Any, subject: str) -> list[Expression]:
    """The d expressions of a vector field: UFL, a function, a list of d fields, or an array by cell."""
    d = mesh.dimension
    if is_ufl(field):
        return _ufl_entries(mesh, field, subject, (d,))
    if isinstance(field, list | tuple) and len(field) == d and not any(isinstance(row, list | tuple) for row in field):
        return [scalar_field(mesh, entry, subject) for entry in field]
    if callable(field):
        components = _traced(mesh, field)
    else:
        components = [table(column) for column in _simplex_rows(mesh, field, subject).T]
    # Files of plane meshes often hold vectors of three dimensions, of which the plane's part counts.
    if len(components) not in (d, 3):
        raise InputError(f"{subject} has {len(components)} values a cell or point, but must have {d}")
    return components[:d]


def indicator(mesh: Mesh, group: str | None, where: Field | None, subject: str, layer: int | None = None) -> Expression:
    """The function that is 1 in a group of cells where a test holds, and 0 elsewhere. What is left out always holds."""
    inside = constant(1.0)
    if group is not None:
        groups = mesh.fragment.catalogue.cell_groups
        if group not in groups:
            raise InputError(f"{subject} selects nothing: there is no cell group {group!r}; there is {_listed(groups)}")
        inside = table(np.isin(mesh.fragment.zones, groups[group]).astype(np.float64))
    if layer is not None:
        inside = inside * table(in_layer(mesh, layer, subject).astype(np.float64))
    return inside if where is None else inside * truth(scalar_field(mesh, where, f"`where` of {subject}"))


def tensor_field(mesh: Mesh, field: Field, subject: str) -> Matrix:
    """The d × d expressions of a positive definite tensor field."""
    matrix = _tensor_entries(mesh, field, subject)
    diagonal = dict.fromkeys(row[axis] for axis, row in enumerate(matrix))
    rewritten = {entry: positive_by_cases(entry, mesh.bounds) for entry in diagonal if has_tests(entry)}
    return [[rewritten.get(entry, entry) for entry in row] for row in matrix]


def _tensor_entries(mesh: Mesh, field: Field, subject: str) -> Matrix:
    """From a scalar, a diagonal or a whole matrix, each in any of the ways that a field can be given."""
    d = mesh.dimension
    if is_ufl(field):
        field = _ufl_entries(mesh, field, subject, (), (d,), (d, d))
    if isinstance(field, Mapping):
        members = _group_members(mesh, field, subject)
        parts = [tensor_field(mesh, part, subject) for part in field.values()]
        return [[_by_group(members, [part[i][j] for part in parts]) for j in range(d)] for i in range(d)]
    if isinstance(field, ByLayer):
        layers = layer_members(mesh, field, subject)
        if (values := as_one_array(mesh, field)) is not None:
            return _tensor_entries(mesh, values, subject)
        parts = [tensor_field(mesh, part, subject) for part in field.layers]
        return [[_by_layer(layers, [part[i][j] for part in parts]) for j in range(d)] for i in range(d)]
    if isinstance(field, np.ndarray) and (field.shape == (d, d) or (field.shape == (d,) and mesh.cell_count != d)):
        field = field.tolist()
    if isinstance(field, list | tuple) and len(field) == d:
        if not any(isinstance(row, list | tuple) for row in field):
            return _diagonal([scalar_field(mesh, entry, subject) for entry in field])
        if all(isinstance(row, list | tuple) and len(row) == d for row in field):
            return [[scalar_field(mesh, entry, subject) for entry in row] for row in field]
    if isinstance(field, list | tuple) and len(field) <= 3 and len(field) != mesh.cell_count:
        raise InputError(f"{subject} must be a {d} × {d} matrix, or its diagonal, on this {d}D mesh")
    if isinstance(field, np.ndarray | CellArray | list | tuple):
        return _from_columns([table(column) for column in _simplex_rows(mesh, field, subject).T], d, subject)
    if callable(field):
        return _from_columns(_traced(mesh, field), d, subject)
    return _diagonal([scalar_field(mesh, field, subject)] * d)


def _diagonal(entries: list[Expression]) -> Matrix:
    zero = constant(0.0)
    return [[entry if i == j else zero for j in range(len(entries))] for i, entry in enumerate(entries)]


def _from_columns(columns: list[Expression], d: int, subject: str) -> Matrix:
    """A tensor from its values a cell: one, its diagonal, its `SYMMETRIC_ENTRIES`, or all of them by rows."""
    if len(columns) in (1, d):
        return _diagonal(columns * (d // len(columns)))
    if len(columns) == 3:
        raise InputError(f"{subject} has 3 values a cell, which in 2D may be xx, yy, zz or xx, yy, xy; give 2 or 4")
    # Files of plane meshes often hold tensors of three dimensions, of which the plane's block counts.
    for size in range(d, 4):
        if len(columns) == size * size:
            return [[columns[size * i + j] for j in range(d)] for i in range(d)]
        if len(columns) == len(entries := SYMMETRIC_ENTRIES[size]):
            return [[columns[entries.index((min(i, j), max(i, j)))] for j in range(d)] for i in range(d)]
    raise InputError(f"{subject} has {len(columns)} values a cell, which is no tensor in {d}D")


def _simplex_rows(mesh: Mesh, field: Any, subject: str) -> FloatArray:
    """Shape (local simplices, values a cell)."""
    fragment = mesh.fragment
    if isinstance(field, CellArray):
        if field.name not in fragment.data:
            raise InputError(f"{subject}: the mesh has no cell array {field.name!r}; it has {_listed(fragment.data)}")
        values = np.asarray(fragment.data[field.name], np.float64)
    else:
        try:
            values = np.atleast_1d(np.asarray(field, np.float64))
        except (TypeError, ValueError):
            raise InputError(f"{subject} is not a number, a formula, a function or an array of numbers") from None
        values = in_all_layers(mesh, values, subject)
        if len(values) not in (mesh.cell_count, fragment.catalogue.origin_count):
            raise InputError(f"{subject} has {len(values)} rows, but the mesh has {mesh.cell_count} cells")
        values = values[fragment.origins if len(values) == fragment.catalogue.origin_count else fragment.cell_ids]
    values = values.reshape(len(values), int(np.prod(values.shape[1:])))
    refuse_simplices(mesh, ~np.isfinite(values).all(axis=1), f"{subject} is not a finite number")
    return values


def _listed(names: Mapping[str, Any]) -> str:
    return ", ".join(map(repr, names)) or "none"


def _group_members(mesh: Mesh, field: Mapping[str, Field], subject: str) -> list[BoolArray]:
    """For each group that the field names, which local simplices are in it. Each must be in exactly one."""
    groups = mesh.fragment.catalogue.cell_groups
    for name in field:
        if str(name) not in groups:
            raise InputError(f"{subject}: the mesh has no cell group {name!r}; it has {_listed(groups)}")
    members = [np.isin(mesh.fragment.zones, groups[str(name)]) for name in field]
    counts = sum(members, np.zeros(len(mesh.fragment.zones), np.int64))
    refuse_simplices(mesh, counts == 0, f"{subject} is given for {_listed(field)} (of {_listed(groups)}), so not")
    refuse_simplices(mesh, counts > 1, f"{subject} is given by two groups at once")
    return members


def _by_layer(members: Sequence[BoolArray], parts: Sequence[Expression]) -> Expression:
    """As `_by_group`. Numbers and arrays become one array, which is as fast for many layers as for one."""
    if parts[0].operation == "constant" and all(part.equals(parts[0].leaf) for part in parts):
        return parts[0]
    if all(part.operation in ("constant", "table") for part in parts):
        return table(np.select(members, [part.leaf for part in parts]).astype(np.float64))
    return _by_group(members, parts)


def _by_group(members: Sequence[BoolArray], parts: Sequence[Expression]) -> Expression:
    """The expression that is each part on the simplices of its group."""
    expression = parts[0]
    for inside, part in zip(members[1:], parts[1:], strict=True):
        expression = apply("where", table(inside.astype(np.float64)), part, expression)
    return expression
