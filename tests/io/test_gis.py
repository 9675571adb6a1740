import json

import numpy as np
import pytest
import shapefile

import aposteriori_fenicsx as ap

ENDS = [ap.Boundary(group="xmin", pressure=1), ap.Boundary(group="xmax", pressure=0)]


def box(x0, y0, x1, y1):
    """Clockwise, as the outer rings of a shapefile are."""
    return [[x0, y0], [x0, y1], [x1, y1], [x1, y0], [x0, y0]]


def geojson(folder, cells, **members):
    features = [
        {"type": "Feature", "properties": properties, "geometry": {"type": "Polygon", "coordinates": rings}}
        for rings, properties in cells
    ]
    (folder / "a.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features} | members))
    return folder / "a.geojson"


def shapes(folder, cells):
    for old in folder.glob("a.[sd]??"):
        old.unlink()
    with shapefile.Writer(str(folder / "a"), encoding="cp1252") as writer:
        writer.field("k", "N", decimal=3)
        writer.field("soil", "C")
        for rings, properties in cells:
            writer.poly(rings)
            writer.record(**properties)
    return folder / "a.shp"


SAND = {"k": 100, "soil": "sand"}
LOESS = {"k": 1, "soil": "Löss"}
# A lens fills a hole of the left half, and the two cells on the right put a hanging node on its edge.
LAYERS = [
    ([box(0, 0, 0.5, 1), box(0.1, 0.2, 0.3, 0.6)[::-1]], SAND),
    ([box(0.1, 0.2, 0.3, 0.6)], SAND),
    ([box(0.5, 0, 1, 0.3)], LOESS),
    ([box(0.5, 0.3, 1, 1)], LOESS),
]


@pytest.mark.parametrize("write", [geojson, shapes])
def test_layers_with_a_hole_and_a_hanging_node_pass_the_harmonic_mean(tmp_path, write):
    mesh = ap.read_mesh(write(tmp_path, LAYERS))
    assert mesh.gather(mesh.volumes) == pytest.approx([0.42, 0.08, 0.15, 0.35])
    for permeability in (ap.CellArray("k"), {"sand": 100, "Löss": 1}):
        bound = ap.estimate(ap.solve(mesh, ap.Darcy(permeability=permeability, boundaries=ENDS)))
        assert bound.boundary_flux["xmax"].value == pytest.approx(200 / 101)
        assert not bound.assumes


def test_each_part_of_a_feature_is_a_cell_and_other_features_are_left_out(tmp_path):
    parts = {"type": "MultiPolygon", "coordinates": [[box(0, 0, 3, 3), box(1, 1, 2, 2)], [box(3, 0, 4, 3)]]}
    geometries = [None, {"type": "Point", "coordinates": [1, 1]}, parts]
    features = [{"geometry": geometry, "properties": {"k": k}} for k, geometry in enumerate(geometries)]
    mesh = ap.read_mesh(geojson(tmp_path, [], features=features))
    assert mesh.gather(mesh.volumes) == pytest.approx([8, 3])
    assert np.all(mesh.fragment.data["k"] == 2)
    assert "2 features have no polygon" in mesh.fragment.catalogue.warnings[0]


def test_degrees_are_noticed(tmp_path):
    def assumed(path):
        return " ".join(ap.read_mesh(path).fragment.catalogue.assumes)

    paris = [([box(2.2, 48.8, 2.4, 48.9)], SAND)]
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}
    assert "seem to be longitudes" in assumed(geojson(tmp_path, paris))
    assert "are longitudes" in assumed(geojson(tmp_path, [([box(0, 0, 1, 1)], SAND)], crs=crs))
    assert not assumed(geojson(tmp_path, paris, crs=None))
    assert not assumed(geojson(tmp_path, [([box(4e5, 5e6, 4.1e5, 5.01e6)], SAND)]))
    (tmp_path / "a.prj").write_text('GEOGCS["GCS_WGS_1984"]')
    assert "are longitudes" in assumed(shapes(tmp_path, paris))
    (tmp_path / "a.prj").write_text('PROJCS["Local",GEOGCS["GCS_WGS_1984"]]')
    assert not assumed(shapes(tmp_path, paris))


@pytest.mark.parametrize(
    ("polygons", "cause"),
    [
        ([[[[0, 0], [1, 1], [1, 0], [0, 1], [0, 0]]]], "feature 0 is no valid polygon"),
        ([[box(0, 0, 1, 1), box(2, 2, 3, 3)]], "feature 0 is no valid polygon"),
        ([[box(0, 0, 1, 1)], [[[0, 0], [1]]]], "feature 1 has a geometry that is not understood"),
        ([[box(0, 0, 2, 2)], [box(1, 1, 3, 3)]], "cell 0 and cell 1 overlap"),
        ([[box(0, 0, 3, 3)], [box(1, 1, 2, 2)]], "cell"),
        ([[box(0, 0, 1, 1)], [box(0, 0, 1, 1)]], "overlap"),
    ],
)
def test_polygons_that_are_no_mesh_are_refused(tmp_path, polygons, cause):
    with pytest.raises(ap.InputError, match=cause):
        ap.read_mesh(geojson(tmp_path, [(rings, {}) for rings in polygons]))


def test_shapefile_that_is_cut_or_has_another_table_is_refused(tmp_path):
    table = shapes(tmp_path, LAYERS[:2]).with_suffix(".dbf").read_bytes()
    path = shapes(tmp_path, LAYERS)
    for content, cause in [(path.with_suffix(".dbf").read_bytes()[:-30], "cut off"), (table, "has 2 records")]:
        path.with_suffix(".dbf").write_bytes(content)
        with pytest.raises(ap.InputError, match=cause):
            ap.read_mesh(path)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(ap.InputError, match="cut off"):
        ap.read_mesh(path)
