"""What a problem states by layer, or by a layer's face, as arrays on the simplices of a stack."""

from numbers import Integral, Real

import numpy as np

from ..errors import InputError
from ..kernels.types import BoolArray, FloatArray
from ..mesh.fragment import UNLABELLED
from ..mesh.mesh import Mesh
from ..mesh.stack import stack_of
from .problem import ByLayer, FaceArray
from .refusal import refuse_simplices


def in_layer(mesh: Mesh, layer: int | None, subject: str) -> BoolArray:
    """Whether each local simplex is in this layer. None stands for all, also on a mesh without layers."""
    if layer is None:
        return np.ones(len(mesh.submesh.simplices), bool)
    stack = stack_of(mesh, f"`layer` of {subject}")
    if not isinstance(layer, Integral) or isinstance(layer, bool) or not 0 <= layer < stack.count:
        raise InputError(f"`layer` of {subject} is {layer!r}, but the stack has the layers 0 to {stack.count - 1}")
    return stack.layers == layer


def layer_members(mesh: Mesh, field: ByLayer, subject: str) -> list[BoolArray]:
    """For each of the field's parts, which local simplices it holds in."""
    stack = stack_of(mesh, f"{subject}, which is given by layer,")
    if len(field.layers) != stack.count:
        raise InputError(f"{subject} is given for {len(field.layers)} layers, but the stack has {stack.count}")
    return [stack.layers == layer for layer in range(stack.count)]


def as_one_array(mesh: Mesh, field: ByLayer) -> FloatArray | None:
    """With a row for each layer and cell of the plan, if the parts are arrays by cell of one shape, or numbers."""
    count = stack_of(mesh, "a field by layer").plan.fragment.catalogue.origin_count
    arrays = [part for part in field.layers if not isinstance(part, Real)]
    if not arrays or not all(isinstance(part, np.ndarray) and part.dtype.kind in "biuf" for part in arrays):
        return None
    shape, *others = {np.shape(part) for part in arrays}  # type: ignore[arg-type]
    # A number beside tensors is a multiple of the identity, and two rows may be one tensor.
    if others or shape[:1] != (count,) or count == 2 or (len(shape) > 1 and len(arrays) < len(field.layers)):
        return None
    return np.concatenate([np.broadcast_to(np.asarray(part, np.float64), shape) for part in field.layers])


def in_all_layers(mesh: Mesh, values: FloatArray, subject: str) -> FloatArray:
    """An array by cell of a stack's plan, repeated for each layer. Any other array is returned as it is."""
    if mesh.stack is None or mesh.stack.count == 1 or len(values) != mesh.stack.plan.fragment.catalogue.origin_count:
        return values
    if len(values) == mesh.cell_count:
        raise InputError(
            f"{subject} has {len(values)} rows, which may be the plan's cells or the active ones; give a row for each "
            "layer and cell of the plan"
        )
    return np.concatenate([values] * mesh.stack.count)


def side_values(mesh: Mesh, field: FaceArray, subject: str) -> FloatArray:
    """Shape (local simplices, 3): the value on each side; zero off the plan's faces, and where it is NaN."""
    stack = stack_of(mesh, f"{subject}, which is given by face,")
    labels = mesh.fragment.labels
    values = np.asarray(field.values, np.float64)
    face_count = max(mesh.comm.allgather(int(labels.origins.max(initial=-1)) + 1))
    if values.ndim != 2 or len(values) != stack.count or values.shape[1] < face_count:
        raise InputError(f"{subject} has the shape {values.shape}, not (layers, faces) = ({stack.count}, {face_count})")
    side_labels = mesh.fragment.side_labels
    origins = np.append(labels.origins, -1)[np.searchsorted(labels.ids, side_labels)]
    on_sides = values[stack.layers[:, None], origins]
    return np.where((side_labels == UNLABELLED) | (origins < 0) | np.isnan(on_sides), 0.0, on_sides)


def face_values_by_simplex(mesh: Mesh, field: FaceArray, subject: str) -> FloatArray:
    """For each local simplex, the value on the one side that has any, as `fit_stack` has arranged. Collective."""
    values = side_values(mesh, field, subject)
    refuse_simplices(mesh, np.count_nonzero(values, axis=1) > 1, f"the mesh has not been fitted to {subject}")
    refuse_simplices(mesh, np.isinf(values).any(axis=1), f"{subject} is not a finite number")
    return values.sum(axis=1)
