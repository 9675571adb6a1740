"""A `where` on the sides of one mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ...kernels.types import BoolArray
from ...mesh.splitting import Splits
from ...parallel.exchange import total
from ...parallel.failure import failing_together
from ..formulas.expression import Expression
from ..formulas.vocabulary import truth
from .cutting import Patch, survey_sides
from .predicate import Predicate, measures, with_tables
from .surface import Surface
from .tolerances import read_test, sharpened

# So many sides are sampled at once, which bounds the memory that a black box takes.
_BATCH = 2000
# In a part that is less than so many times the precision wide, that would be a real share of its area.
_NARROW = 1e4


@dataclass(frozen=True, eq=False)
class Region:
    """The sides that a test selects, and those that its edge crosses.

    Attributes:
        expression: The test as it is read, with tables by this rank's sides.
        selected: For each of these, the test at a point near its centroid.
        at_anchors: For each, the test at the centroid of the input's face.
        crossed: For each, whether the test is not proven to be constant on it; for a black box, seen not to be.
        grazed: For each, whether it is crossed, or is next to such a side and may be so within the precision.
        patch: The crossed sides of all ranks.
        test: With tables for these.
        area: The measure of the stated set.
        rest: That of the remainder of the sides.
        misfit: That of the points at which the test differs from `selected`; an estimate.
    """

    expression: Expression
    selected: BoolArray
    at_anchors: BoolArray
    crossed: BoolArray
    grazed: BoolArray
    patch: Patch
    test: Predicate
    area: float
    rest: float
    misfit: float


def find_region(surface: Surface, where: Expression, splits: Splits) -> Region:
    """Apply a test, whose tables are by simplex, to these sides. Collective, also in failure.

    A test that would select nothing if its margins were tolerances, such as a small window at a corner, is taken
    literally. `splits` is the mesh's empty list.
    """
    test = with_tables(truth(where), lambda values: values[surface.simplices])
    reading = read_test(surface, test)
    region = _region(surface, reading, splits)
    if not region.area:
        reading = read_test(surface, test, literally=True)
        region = _region(surface, reading, splits)
    # No part of this area is narrower than a strip across the whole domain.
    width = region.area / np.ptp(surface.bounds, axis=0).max() ** (surface.bounds.shape[1] - 2)
    if 0 < width < _NARROW * reading.precision.max() and not reading.program.has_black_box:
        region = _region(surface, sharpened(surface, reading), splits)
    return region


def _region(surface: Surface, test: Predicate, splits: Splits) -> Region:
    comm = surface.comm
    rows = np.arange(len(surface.origins))
    cores = test.cores(surface.corners)
    with failing_together(comm):
        selected = test.holds_inside(cores, rows)
        at_anchors = test.holds(surface.anchors[:, None], rows)[:, 0]
        crossed = test.may_change(cores, rows).copy()
        for start in range(0, len(rows) if test.program.has_black_box else 0, _BATCH):
            batch = rows[start : start + _BATCH]
            survey = test.survey(cores[batch], batch)
            at_corners = (test.holds(cores[batch], batch) != selected[batch, None]).any(axis=1)
            crossed[batch] = at_corners | ((survey.inside > 0) & (survey.outside > 0))

    # In the order of their vertices, the gathered sides do not depend on the partition.
    counts = comm.allgather(int(crossed.sum()))
    order = np.lexsort(np.concatenate(comm.allgather(surface.vertex_ids[crossed])).T)

    def gathered(values: NDArray[Any]) -> NDArray[Any]:
        return np.concatenate(comm.allgather(values[crossed]))[order]

    shared = Predicate(with_tables(test.expression, gathered), test.precision)
    patch = Patch(gathered(surface.vertex_ids), gathered(surface.corners), np.arange(len(order)))
    verdicts = gathered(selected)
    survey = survey_sides(shared, patch, splits)
    wrong = np.where(verdicts, survey.outside, survey.inside)
    # A side on which no other value was seen, but none was ruled out, counts with all that is unknown of it.
    wrong = np.where(wrong > 0, wrong, survey.sampled)
    changing = wrong > test.precision.min() ** (surface.corners.shape[2] - 1)
    start = sum(counts[: comm.rank])
    crossed[crossed] = changing[np.argsort(order)][start : start + counts[comm.rank]]

    beside = np.isin(surface.vertex_ids, patch.vertex_ids[changing]).any(axis=1)
    sizes = measures(surface.corners) * ~crossed
    return Region(
        expression=test.expression,
        selected=selected,
        at_anchors=at_anchors,
        crossed=crossed,
        grazed=crossed | (beside & test.may_change(surface.corners, rows)),
        patch=patch.take(changing),
        test=shared,
        area=total(comm, sizes[selected]) + survey.inside[changing].sum(),
        rest=total(comm, sizes[~selected]) + survey.outside[changing].sum(),
        misfit=wrong[changing].sum(),
    )
