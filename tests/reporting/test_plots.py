import base64
import io
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

import aposteriori_fenicsx as ap
from aposteriori_fenicsx.reporting.plots.charts import Curve, line_chart
from aposteriori_fenicsx.reporting.plots.raster import view_of
from aposteriori_fenicsx.reporting.plots.scales import spanning

SVG = "{http://www.w3.org/2000/svg}"


def pixels(figure):
    address = ElementTree.fromstring(figure.svg).find(f"{SVG}image").get("href")
    return np.array(Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))).convert("RGBA"), float)


def test_a_grid_is_drawn_with_x_to_the_right_and_y_up():
    view = view_of(ap.generate_mesh("cartesian", [4, 2], [[6e6, 0], [6e6 + 2, 1]]), size=8)
    assert np.array_equal(view.ids, np.kron([[4, 5, 6, 7], [0, 1, 2, 3]], np.ones((2, 2))))


def test_each_polygon_gets_the_pixels_of_its_area_and_the_notch_none():
    mesh = ap.generate_mesh("voronoi", 30, "l-shape")
    ids = view_of(mesh, size=400).ids
    assert np.all(ids[200:, :200] == -1) and np.sum(ids < 0) == 200**2
    assert np.bincount(ids[ids >= 0]) / 200**2 == pytest.approx(mesh.volumes, abs=3e-3)


def test_a_cube_shows_the_cells_on_its_near_faces_and_on_the_walls_of_its_cut():
    view = view_of(ap.generate_mesh("cartesian", [3, 3, 3], "unit-cube"))
    points = np.array([[1, 0.1, 0.2], [0.2, 1, 0.4], [0.1, 0.9, 1], [0.5, 0.8, 0.9], [0.8, 0.5, 0.6], [0.9, 0.9, 0.5]])
    columns, rows = view.pixels(points).astype(int).T
    assert np.array_equal(view.ids[rows, columns], np.minimum((3 * points).astype(int), 2) @ [1, 3, 9])
    assert 26 not in view.ids


def test_larger_values_are_lighter_and_missing_ones_clear():
    image = pixels(ap.plot_cells(ap.generate_mesh("cartesian", [4, 1]), [1.0, 2.0, 3.0, np.nan]))
    samples = image[400, 100::200]
    assert np.all(np.diff(samples[:3, :3].sum(axis=1)) > 0)
    assert samples[:, 3].tolist() == [255, 255, 255, 0]


def test_cells_have_outlines_until_they_are_too_small_to_see():
    for cells, colours in ((4, 2), (300, 1)):
        mesh = ap.generate_mesh("cartesian", [cells, cells])
        assert len(np.unique(pixels(ap.plot_cells(mesh, np.ones(cells**2)))[300], axis=0)) == colours


@pytest.mark.parametrize("ends", [(0, 1), (-3e-15, 2e-14), (3e7, 3e7 + 1), (5, 5), (0, 0), (12000, 95000), (-7, -2)])
def test_ticks_are_where_their_numbers_say(ends):
    for scale in [spanning(*ends)] + [spanning(*ends, log=True), spanning(1e-9, 1e3, log=True)] * (ends[0] > 0):
        fractions, texts = zip(*scale.ticks(), strict=True)
        assert len(set(texts)) == len(texts) >= 2
        assert scale.fractions(list(map(float, texts))) == pytest.approx(fractions, abs=1e-6)


def test_a_power_law_is_a_straight_line_without_its_missing_points():
    curves = [Curve("a < b", [1, 10, 50, 70, 100], [1, 0.1, None, 0, 0.01]), Curve("empty", [1], [None])]
    root = ElementTree.fromstring(line_chart(curves, "", "", "", log_x=True, log_y=True).svg)
    (line,) = root.findall(f"{SVG}polyline")
    a, b, c = (np.array(point.split(","), float) for point in line.get("points").split())
    assert b == pytest.approx((a + c) / 2, abs=0.1) and np.all(c > a)
    assert "a < b" in root.itertext()


def test_a_figure_shows_in_a_notebook_as_it_is_saved(tmp_path):
    bound = ap.estimate(ap.solve(ap.generate_mesh("voronoi", 20), ap.Darcy(source=1.0)))
    figure = ap.plot(bound, "pressure")
    figure.save(tmp_path / "p.svg")
    assert (tmp_path / "p.svg").read_text() == figure._repr_svg_()
    with pytest.raises(ap.InputError, match="no `exact`"):
        ap.plot(bound, "error")
    with pytest.raises(ap.InputError, match="one number for each of the 20 cells"):
        ap.plot_cells(bound.solution.mesh, [1.0, 2.0])


def test_three_ranks_draw_the_picture_of_one(mpirun, tmp_path):
    script = (
        "import sys, aposteriori_fenicsx as ap\n"
        "for name in ('l-shape', 'unit-cube'):\n"
        "    mesh = ap.generate_mesh('voronoi', 40, name)\n"
        "    ap.plot_cells(mesh, mesh.cell_ids).save(f'{sys.argv[1]}/{name}.svg')\n"
    )
    assert mpirun(3, "-c", script, tmp_path).returncode == 0
    for name in ("l-shape", "unit-cube"):
        mesh = ap.generate_mesh("voronoi", 40, name)
        assert (tmp_path / f"{name}.svg").read_text() == ap.plot_cells(mesh, mesh.cell_ids).svg
