"""The entries that a package has in force in one step, with their time series evaluated."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.types import FloatArray, IntArray
from .grid import Grid
from .output import Step
from .simulation import Package, option, stated_periods

# For each type of package: its values, and the one that AUXMULTNAME multiplies.
_COLUMNS = {
    "CHD": (("head",), "head"),
    "WEL": (("q",), "q"),
    "RCH": (("recharge",), "recharge"),
    "GHB": (("bhead", "cond"), "cond"),
    "RIV": (("stage", "cond", "rbot"), "cond"),
    "DRN": (("elev", "cond"), "cond"),
}
# READARRAYGRID marks a cell that has no entry by 3e30.
_NO_DATA = 1e30


@dataclass(frozen=True, eq=False)
class Entries:
    """A package's list. A node may occur several times.

    Attributes:
        nodes: Shape (entries,).
        values: By MODFLOW's name of the column, with any multiplier applied.
        has_series: Whether a value comes from a time series.
    """

    nodes: IntArray
    values: dict[str, FloatArray]
    has_series: bool = False


def list_in_force(package: Package, period: int) -> Any:
    """FloPy's records of the last PERIOD block up to this period; None if there is none, or if it is empty."""
    stated = [key for key in stated_periods(package.content) if key <= period]
    records = package.content.stress_period_data.get_data(stated[-1]) if stated else None
    return records if records is not None and len(records) else None


def entries_of(package: Package, grid: Grid, step: Step) -> Entries:
    """Of one of the `OWN_TERMS`, unless it has time-array series."""
    names, multiplied = _COLUMNS[package.kind]
    multiplier = package.option("auxmultname")
    wanted = [*names, *([] if multiplier is None else [multiplier.lower()])]
    if hasattr(package.content, "stress_period_data"):
        nodes, columns, has_series = _from_list(package, grid, step, wanted)
    else:
        nodes, columns = _from_arrays(package, grid, step.period, names, wanted)
        has_series = False
    values = dict(zip(names, columns, strict=False))
    if multiplier is not None:
        values[multiplied] = values[multiplied] * columns[-1]
    for name, column in values.items():
        if (is_wrong := ~np.isfinite(column) | ((column < 0) & (name == "cond"))).any():
            cell = grid.label(nodes[np.argmax(is_wrong)])
            raise InputError(f"{package.file}: {name.upper()} is {column[is_wrong][0]:g} in the cell {cell}")
    return Entries(nodes, values, has_series)


def _from_list(package: Package, grid: Grid, step: Step, names: list[str]) -> tuple[IntArray, list[FloatArray], bool]:
    records = list_in_force(package, step.period)
    if records is None:
        return np.arange(0), [np.empty(0)] * len(names), False
    fields = {field.lower(): field for field in records.dtype.names}
    columns = []
    has_series = False
    for name in names:
        column = records[fields[name]]
        try:
            columns.append(column.astype(np.float64))
        except ValueError:
            words, rows = np.unique(column.astype(str), return_inverse=True)
            series = _series_values(package, step)
            columns.append(np.array([_number(package, word.lower(), series) for word in words])[rows])
            has_series |= bool(series)
    return grid.nodes(records["cellid"], package.file), columns, has_series


def _number(package: Package, word: str, series: dict[str, float]) -> float:
    try:
        return series[word] if word in series else float(word.replace("d", "e"))
    except ValueError:
        raise InputError(f"{package.file}: {word[:40]!r} is neither a number nor a time series") from None


def _from_arrays(
    package: Package, grid: Grid, period: int, own: tuple[str, ...], names: list[str]
) -> tuple[IntArray, list[FloatArray]]:
    """An array stays in force until a later period gives it again."""
    content = package.content
    stated = [key for key in stated_periods(content) if key <= period][::-1]

    def latest(name: str) -> Any:
        arrays = (getattr(content, name).get_data(key, apply_mult=True) for key in stated)
        return next((np.asarray(array, np.float64) for array in arrays if array is not None), None)

    if latest(own[0]) is None:
        return np.arange(0), [np.empty(0)] * len(names)
    columns = [latest(name).ravel() for name in own]
    if len(names) > len(own):
        auxiliary = [word.lower() for word in package.option("auxiliary").tolist()[0] if word.lower() != "auxiliary"]
        columns.append(latest("aux").reshape(len(auxiliary), -1)[auxiliary.index(names[-1])])
    if package.kind != "RCH":
        nodes = np.flatnonzero(columns[0] < _NO_DATA)
        return nodes, [column[nodes] for column in columns]
    layers = latest("irch")
    layers = np.zeros(grid.column_count, np.int64) if layers is None else layers.ravel().astype(np.int64)
    is_inside = (layers >= 0) & (layers < grid.layer_count)
    nodes = layers * grid.column_count + np.arange(grid.column_count)
    return nodes[is_inside], [column[is_inside] for column in columns]


def _series_values(package: Package, step: Step) -> dict[str, float]:
    """What MODFLOW takes for each of the package's time series in this step, by its name in lower case."""
    values = {}
    for file in package.content.ts._packages:
        names = _words(file, "time_series_namerecord")
        methods = _words(file, "interpolation_methodrecord", "interpolation_methodrecord_single")
        factors = _words(file, "sfacrecord", "sfacrecord_single") or ["1"]
        times, *columns = np.array(file.timeseries.get_data().tolist(), np.float64).T
        for index, name in enumerate(names):
            value = _over_step(times, columns[index], methods[index % len(methods)], step)
            values[name] = float(factors[index % len(factors)]) * value
    return values


def _words(file: Any, *records: str) -> list[str]:
    """Those of the first of these records that the file has."""
    given = next((data for record in records if (data := option(file, record)) is not None), None)
    if given is None:
        return []
    return [
        str(word).lower()
        for word in (given.tolist()[0] if isinstance(given, np.ndarray) else [given])
        if word is not None
    ]


def _over_step(times: FloatArray, values: FloatArray, method: str, step: Step) -> float:
    """The mean over the step, or for LINEAREND the value at its end."""
    if method == "linearend":
        return float(np.interp(step.end, times, values))
    start = step.end - step.length
    borders = np.concatenate([[start], times[(times > start) & (times < step.end)], [step.end]])
    middles = (borders[:-1] + borders[1:]) / 2
    if method == "stepwise":
        sampled = values[np.maximum(np.searchsorted(times, middles, "right") - 1, 0)]
    else:
        sampled = np.interp(middles, times, values)
    return float(np.average(sampled, weights=np.diff(borders)) if step.end > start else sampled[0])
