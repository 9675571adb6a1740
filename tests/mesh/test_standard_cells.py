import numpy as np
import pytest
from mpi4py import MPI

from aposteriori_fenicsx.errors import InputError
from aposteriori_fenicsx.kernels.ragged import Ragged
from aposteriori_fenicsx.mesh.distribution import distribute
from aposteriori_fenicsx.mesh.element_lists import Elements, Shape
from aposteriori_fenicsx.mesh.standard_cells import from_elements
from aposteriori_fenicsx.mesh.subdivision import subdivide

CUBE = np.array([(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], float)


def elements(shape, rows, points=CUBE, **more):
    return Elements(points, np.full(len(rows), shape), Ragged.of_table(np.array(rows)), **more)


@pytest.mark.parametrize(
    ("corners", "faces", "volume"),
    [
        ([0, 1, 2, 3, 4, 5, 6, 7], 6, 1),
        ([4, 5, 6, 7, 0, 1, 2, 3], 6, 1),
        ([0, 1, 2, 2, 4, 5, 6, 6], 5, 1 / 2),
        ([0, 1, 2, 3, 0, 1, 6, 7], 5, 1 / 2),
        ([0, 1, 2, 3, 4, 4, 4, 4], 5, 1 / 3),
        ([0, 1, 2, 2, 4, 4, 4, 4], 4, 1 / 6),
    ],
)
def test_a_hexahedron_with_repeated_corners_has_fewer_faces(corners, faces, volume):
    polytopes = from_elements(elements(Shape.HEXAHEDRON, [corners]))
    assert len(polytopes.faces) == faces
    assert distribute(MPI.COMM_SELF, subdivide(polytopes)).volume == pytest.approx(volume)


@pytest.mark.parametrize(("last", "cause"), [([3, 3, 3], "no volume"), ([0, 2, 8], "not among"), ([0, 2, -1], "not")])
def test_a_faulty_last_cell_is_named_and_not_dropped(last, cause):
    with pytest.raises(InputError, match=f"cell 1 .*{cause}"):
        from_elements(elements(Shape.POLYGON, [[0, 1, 2], last]))


def test_vectors_and_tensors_turn_with_a_vertical_section():
    tensor = np.array([[1.0, 4, 6], [4, 2, 5], [6, 5, 3]])
    data = {"vector": np.array([[1.0, 2, 3]]), "six": np.arange(1.0, 7)[None], "nine": tensor.reshape(1, 9)}
    turned = from_elements(elements(Shape.POLYGON, [[0, 1, 5, 4]], data=data)).cell_data
    assert turned["vector"].tolist() == [[1, 3, 2]]
    assert turned["six"].tolist() == [[1, 3, 2, 6, 5, 4]]
    assert turned["nine"].reshape(3, 3)[:2, :2].tolist() == [[1, 6], [6, 3]]
