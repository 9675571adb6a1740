"""The medium: transmissivities, leakances, barriers and storage, from NPF, HFB and STO."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.ragged import sum_by
from ...kernels.types import BoolArray, FloatArray
from .grid import NO_NODE, Grid, cell_array, refuse_cells
from .output import Step
from .period_data import list_in_force
from .simulation import Simulation, option, stated_periods
from .stresses import HEAD_ROUNDING, differing, stale

# The share of its thickness that a cell keeps under NEWTON when it is dry. MODFLOW smooths over as much.
_LEAST_SATURATION = 1e-6
# A barrier that passes nothing gets this many times the resistance of its two cells.
_TIGHT = 1e12

_WATER_TABLE = (
    "The water table is frozen: each convertible cell keeps the saturated thickness that MODFLOW computed, so the "
    "error of that thickness is not counted."
)


@dataclass(frozen=True, eq=False)
class Medium:
    """The linear medium of one step.

    Attributes:
        thickness: Shape (layers, columns): the saturated one.
        half_resistances: Shape (layers, edges, 2): d/T, from each of the two centres to the edge.
        leakance: Shape (layers, columns): between a cell and `Grid.below`; zero where either is dry.
        barriers: Shape (layers, edges): the jump of the head for a unit flow per length; zero where there is none.
        assumes: Sentences that say how this medium differs from the stated one.
    """

    thickness: FloatArray
    half_resistances: FloatArray
    leakance: FloatArray
    barriers: FloatArray
    assumes: tuple[str, ...]


class Aquifer:
    """What NPF, HFB and STO state. Arrays by cell have the shape (layers, columns).

    Attributes:
        conductivity: Shape (layers, columns, 2, 2): in the plane.
        is_convertible: Whether a cell's transmissivity follows its head.
    """

    def __init__(self, simulation: Simulation, grid: Grid) -> None:
        self._simulation = simulation
        self._grid = grid
        self._flow = flow = simulation.required("NPF")
        shape = grid.idomain.shape
        is_active = grid.idomain > 0
        principal = {"k": cell_array(flow, "k", shape)}
        for name in ("k22", "k33"):
            is_ratio = flow.option(f"{name}overk") and getattr(flow.content, name).has_data()
            principal[name] = cell_array(flow, name, shape, principal["k"]) * (principal["k"] if is_ratio else 1.0)
        for name, values in principal.items():
            is_wrong = is_active & ~(np.isfinite(values) & (values > 0))
            refuse_cells(grid, is_wrong, f"{flow.file}: {name.upper()} is not a positive number")
        along, across, self._vertical = (np.where(is_active, values, 1.0) for values in principal.values())
        for name in ("angle2", "angle3"):
            is_tilted = (cell_array(flow, name, shape, 0.0) % 180 != 0) & (
                (along != across) | (along != self._vertical)
            )
            refuse_cells(
                grid,
                is_tilted,
                f"{flow.file}: {name.upper()} is not supported: it tilts the conductivity out of the layer",
            )
        angles = np.radians(np.where(is_active, cell_array(flow, "angle1", shape, 0.0), 0.0))
        axes = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        self.conductivity = (along - across)[..., None, None] * axes[..., None] * axes[..., None, :]
        self.conductivity += across[..., None, None] * np.eye(2)

        types = cell_array(flow, "icelltype", shape, 0.0)
        self._keeps_start = is_active & (types < 0) & bool(flow.option("thickstrt"))
        self.is_convertible = is_active & (types != 0) & ~self._keeps_start
        self._full = np.where(is_active, grid.top - grid.bottom, 1.0)
        self._has_xt3d = flow.option("xt3doptions") is not None

    @cached_property
    def starting_heads(self) -> FloatArray:
        """STRT."""
        return cell_array(self._simulation.required("IC"), "strt", self._full.shape)

    @cached_property
    def _normal_conductivities(self) -> FloatArray:
        """Shape (layers, edges, 2), as MODFLOW takes them: n·Kn with XT3D, and else 1/(n·K⁻¹n) = det K/(t·Kt)."""
        edges = self._grid.edges
        xx, xy, yy = (self.conductivity[..., i, j] for i, j in ((0, 0), (0, 1), (1, 1)))
        if not xy.any() and np.array_equal(xx, yy):
            return edges.on_sides(xx, 1.0)
        xx = edges.on_sides(xx, 1.0)
        xy = edges.on_sides(xy, 0.0)
        yy = edges.on_sides(yy, 1.0)
        x, y = edges.normals.T[:, :, None]
        if self._has_xt3d:
            return xx * x**2 + 2 * xy * x * y + yy * y**2
        return (xx * yy - xy**2) / (xx * y**2 - 2 * xy * x * y + yy * x**2)

    def is_transient(self, period: int) -> bool:
        """STO's word stays in force until its next, and is TRANSIENT before its first."""
        storage = self._simulation.single("STO")
        if storage is None:
            return False
        for key in reversed([key for key in stated_periods(storage.content) if key <= period]):
            if storage.content.steady_state.get_data(key):
                return False
            if storage.content.transient.get_data(key):
                return True
        return True

    @cached_property
    def storativity(self) -> FloatArray:
        """S of a confined cell."""
        storage = self._simulation.required("STO")
        values = cell_array(storage, "ss", self._full.shape, 0.0)
        values = np.where(self._grid.idomain > 0, values, 0.0)
        refuse_cells(self._grid, ~(np.isfinite(values) & (values >= 0)), f"{storage.file}: SS is negative or no number")
        return values if storage.option("storagecoefficient") else values * self._full

    @cached_property
    def has_specific_yield(self) -> BoolArray:
        """Whether a cell's storage changes once its head falls below its top."""
        converts = cell_array(self._simulation.required("STO"), "iconvert", self._full.shape, 0.0) != 0
        return converts & (self._grid.idomain > 0)

    def medium(self, period: int, heads: FloatArray, is_fixed: BoolArray, downward: FloatArray) -> Medium:
        """At MODFLOW's heads, which are NaN in dry and inactive cells, and its flows down out of each cell."""
        grid = self._grid
        saturation = self._saturation(heads, is_fixed)
        thickness = saturation * self._full
        halves = grid.edges.distances / (self._normal_conductivities * grid.edges.on_sides(thickness, 1.0))
        assumes = [_WATER_TABLE] * bool(self.is_convertible.any())
        barriers, covers = self._barriers(period, thickness, halves, assumes)

        is_joined = (grid.below != NO_NODE) & ~np.isnan(heads) & ~np.isnan(heads.take(grid.below))
        resistances = np.where(self._keeps_start, thickness, self._full) / (2 * self._vertical)
        leakance = is_joined / (resistances + resistances.take(grid.below) + covers)
        # These options make a leakance depend on the heads, in ways that differ between MODFLOW's versions.
        is_partial = saturation < 1
        varies = (is_partial & self._keeps_start).take(grid.below) & is_joined
        if varies.any():
            assumes.append("Above a THICKSTRT cell that is not full, the leakance is taken from MODFLOW's flow.")
        if self._flow.option("cvoptions") is not None or self._flow.option("perched"):
            is_partial &= self.is_convertible
            varies |= is_joined & (is_partial | is_partial.take(grid.below))
            assumes += ["The leakances of VARIABLECV and PERCHED are frozen likewise."] * bool(
                self.is_convertible.any()
            )
        drops = np.nan_to_num(heads - heads.take(grid.below))
        varies &= (drops * downward > 0) & (np.abs(drops) > HEAD_ROUNDING * np.abs(heads))
        leakance[varies] = downward[varies] / (drops * grid.areas)[varies]
        return Medium(thickness, halves, leakance, barriers, tuple(assumes))

    def _saturation(self, heads: FloatArray, is_fixed: BoolArray) -> FloatArray:
        grid = self._grid
        edges = self._grid.edges
        levels = np.where(self.is_convertible & ~np.isnan(heads), heads, np.inf)
        if self._keeps_start.any():
            levels = np.where(self._keeps_start, self.starting_heads, levels)
            refuse_cells(grid, self._keeps_start & ~(levels > grid.bottom), "THICKSTRT has a STRT below the bottom")
        saturation = np.clip(np.nan_to_num((levels - grid.bottom) / self._full, nan=1.0), 0.0, 1.0)
        if option(self._simulation.model.name_file, "newtonoptions") is not None:
            # NEWTON lets water into a dry cell, and into a CHD cell, by the saturation of the cell that it comes from.
            side_heads = edges.on_sides(heads, np.nan)
            upstream = np.where(side_heads[..., ::-1] > side_heads, edges.on_sides(saturation, 0.0)[..., ::-1], 0.0)
            greatest = np.zeros(saturation.shape)
            np.maximum.at(greatest, (np.arange(grid.layer_count)[:, None, None], edges.columns), upstream)
            borrows = self.is_convertible & (is_fixed | (saturation == 0))
            saturation = np.where(borrows, np.maximum(saturation, greatest), saturation)
        return np.where(self.is_convertible, np.maximum(saturation, _LEAST_SATURATION), saturation)

    def _barriers(
        self, period: int, thickness: FloatArray, halves: FloatArray, assumes: list[str]
    ) -> tuple[FloatArray, FloatArray]:
        """The resistances of HFB on the edges, and under the cells. Several in one place add up."""
        grid = self._grid
        edges = self._grid.edges
        package = self._simulation.single("HFB")
        records = list_in_force(package, period) if package else None
        if package is None or records is None:
            return np.zeros(halves.shape[:2]), np.zeros(thickness.shape)
        first, second = np.sort([grid.nodes(records[name], package.file) for name in ("cellid1", "cellid2")], axis=0)
        values = records["hydchr"].astype(np.float64)
        layers, columns = np.divmod(first, grid.column_count)
        keys = np.append(edges.pairs @ [grid.column_count, 1], grid.column_count**2)
        wanted = columns * grid.column_count + second % grid.column_count
        pairs = np.searchsorted(keys, wanted)
        is_lateral = (keys[pairs] == wanted) & (second // grid.column_count == layers)
        is_cover = grid.below.take(first) == second
        for is_wrong, complaint in (
            (~is_lateral & ~is_cover, "joins cells that are not neighbours"),
            (~np.isfinite(values), "has a HYDCHR that is not a number"),
            (values < -1, "has a HYDCHR below -1, which raises the conductance and is not supported"),
            (is_cover & (values <= 0), "lies between layers, where only a positive HYDCHR is supported"),
        ):
            if is_wrong.any():
                raise InputError(
                    f"{package.file}: the barrier of the cell {grid.label(first[is_wrong][0])} {complaint}"
                )

        def on_edges(terms: FloatArray) -> FloatArray:
            places = (layers * len(keys) + pairs)[is_lateral]
            sums = sum_by(places, terms[is_lateral], grid.layer_count * len(keys))
            return sums.reshape(grid.layer_count, -1)[:, edges.pair_of_edge]

        inverses = 1 / np.where(values > 0, values, np.inf)
        mean_thickness = edges.on_sides(np.where(self.is_convertible, thickness, self._full), 1.0).mean(axis=2)
        barriers = on_edges(inverses) / mean_thickness
        if (self._keeps_start & (thickness < self._full)).take([first, second]).any():
            assumes.append(f"A barrier of {package.file} beside a THICKSTRT cell is taken to be as high as that cell.")
        if (values < 0).any():
            assumes.append(f"A negative HYDCHR in {package.file} is taken as the resistance that it has on this grid.")
        if (values == 0).any():
            assumes.append(f"A HYDCHR of 0 in {package.file} is taken as {_TIGHT:g} times the resistance of its cells.")
        factors = np.exp(on_edges(-np.log(np.where(values > 0, 1.0, np.maximum(-values, 1 / _TIGHT)))))
        covers = sum_by(first[is_cover], inverses[is_cover], thickness.size).reshape(thickness.shape)
        return barriers + (factors - 1) * halves.sum(axis=2), covers

    def check_flows(self, step: Step, medium: Medium, heads: FloatArray, lateral: FloatArray, down: FloatArray) -> None:
        """Refuse flows that the default scheme does not give between confined cells, as after a change of K."""
        grid = self._grid
        edges = self._grid.edges
        flow = self._flow
        if self._has_xt3d or self._simulation.single("GNC"):
            return
        heads = np.where(self.is_convertible | self._keeps_start, np.nan, heads)
        lower = np.where(grid.below == NO_NODE, np.nan, heads.take(grid.below))
        links: list[tuple[Any, ...]] = [
            (down, medium.leakance * grid.areas, heads, lower, np.arange(grid.column_count))
        ]
        if flow.option("alternative_cell_averaging") is None:
            resistances = medium.half_resistances.sum(axis=2) + medium.barriers
            is_plain = (edges.shares == 1) & (medium.barriers < _TIGHT / 2 * medium.half_resistances.sum(axis=2))
            conductances = edges.lengths / np.where(is_plain, resistances, np.nan)
            sides = edges.on_sides(heads, np.nan)
            links.append((lateral, conductances, sides[..., 0], sides[..., 1], edges.columns[:, 0]))
        for saved, conductance, own, other, columns in links:
            expected = conductance * (own - other)
            rounding = np.nan_to_num(HEAD_ROUNDING * conductance * np.abs(own))
            rounding += HEAD_ROUNDING * np.abs(lateral).max()
            is_wrong = differing(saved, np.where(np.isnan(expected), saved, expected), rounding)
            if is_wrong.any():
                layer, place = np.argwhere(is_wrong)[0]
                cell = grid.label(layer * grid.column_count + columns[place])
                files = " and ".join(package.file for package in self._simulation.of_kind("NPF", "HFB"))
                flows = f"{saved[layer, place]:g}, and the saved heads give {expected[layer, place]:g}"
                raise stale(files, step, f"a flow out of {cell} is {flows}")
