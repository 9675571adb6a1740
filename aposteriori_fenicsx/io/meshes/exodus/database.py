"""The NetCDF variables of an Exodus file, each checked as it is taken."""

from dataclasses import dataclass

import numpy as np

from ....errors import InputError
from ....kernels.ragged import Ragged, offsets_of
from ....kernels.types import FloatArray, IntArray
from ...parsing.containers import Arrays
from ...parsing.limits import checked_count
from ...parsing.numbers import as_integers, as_reals, checked_rows
from ...parsing.text import decode_name


@dataclass(frozen=True, eq=False)
class Database:
    """What `read_netcdf` found in the file."""

    arrays: Arrays

    def size(self, dimension: str) -> int:
        """The length of a dimension. Exodus leaves out those of length 0."""
        return checked_count(int(self.arrays.get(f"#{dimension}", 0)), dimension)

    def reals(self, name: str) -> FloatArray:
        """A variable that must be there."""
        if name not in self.arrays or self.arrays[name].dtype.kind not in "iuf":
            raise InputError(f"it has no variable {name}, which an Exodus mesh of its kind needs")
        return as_reals(np.atleast_1d(self.arrays[name]))

    def indices(self, name: str, count: int) -> IntArray:
        """A variable that refers to some of `count` things, counted from 0."""
        values = as_integers(self.reals(name), f"variable {name}")
        if len(wrong := values[(values < 1) | (values > count)]):
            raise InputError(f"its variable {name} holds {wrong[0]}, where only 1 to {count:,} are possible")
        return values - 1

    def rows(self, name: str, sizes: str, count: int) -> Ragged:
        """As `indices`, for a table, or for a list whose rows have the lengths in the variable `sizes`."""
        values = self.indices(name, count)
        if values.ndim == 2 and sizes not in self.arrays:
            return Ragged.of_table(values)
        return checked_rows(values.ravel(), offsets_of(self.indices(sizes, values.size).ravel() + 1), name)

    def names(self, name: str) -> list[str]:
        """The rows of a table of characters; none if there is no such variable."""
        table = self.arrays.get(name, np.empty((0, 0)))
        return [decode_name(row.tobytes().partition(b"\0")[0]).strip() for row in np.atleast_2d(table)]

    def titles(self, prefix: str, dimension: str, unnamed: str = "{}") -> list[str]:
        """What each block or set of one kind is called: by its name, or else by its id within `unnamed`."""
        count = self.size(dimension)
        ids = as_integers(self.reals(f"{prefix}_prop1"), "ids").ravel().tolist() if count else []
        names = self.names(f"{prefix}_names") or [""] * len(ids)
        if not count == len(ids) == len(names):
            raise InputError(f"its {dimension} is {count}, but there are {len(ids)} ids and {len(names)} names")
        return [name or unnamed.format(number) for name, number in zip(names, ids, strict=True)]
