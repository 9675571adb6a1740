"""How the user's PETSc options reach the solvers.

Each solver reads PETSc's one database of options under its own prefix. A public call puts its `petsc` text there for
as long as it runs, so no function in between passes options on. Nothing here communicates; all ranks must give the
same options.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from ..errors import InputError
from .option_text import OptionTable, as_text, parse_options
from .petsc import PETSc

SCHEME = "scheme_"
ESTIMATOR = "estimator_"
POTENTIAL = "best_potential_"
STREAM = "best_stream_"
RESERVOIR = "reservoir_"
CPR = "cpr_"
LOOKAHEAD = "lookahead_"
REFERENCE_MIXED = "reference_mixed_"
_PREFIXES = (SCHEME, ESTIMATOR, POTENTIAL, STREAM, RESERVOIR, CPR, LOOKAHEAD, "reference_")

# PETSC_ERR_MEM, which is no fault of an option.
_OUT_OF_MEMORY = 55


class PetscOptions:
    """The options of one run, and which of them a solver has used so far.

    Raises:
        InputError: If the text is no list of options.
    """

    def __init__(self, text: str) -> None:
        self._options = parse_options(text)
        self._used: set[str] = set()

    @contextmanager
    def applied(self, main_prefix: str | None = None) -> Iterator[None]:
        """Put the options into PETSc's database, over those of `PETSC_OPTIONS`, and restore it afterwards.

        Args:
            main_prefix: That of the solver which also takes the options that have no prefix.

        Raises:
            InputError: If PETSc fails on an option inside the block.
        """
        with _inserted(self._options):
            try:
                with _unprefixed_for(main_prefix), blaming_options():
                    yield
            finally:
                self._used.update(filter(PETSc.Options().used, self._options))

    def with_warnings[T](self, result: T) -> T:
        """A solution, bound or report, with a warning added if there are options that nothing has used."""
        unused = {name: value for name, value in self._options.items() if name not in self._used}
        if not unused:
            return result
        warning = f"No solver used these PETSc options: {as_text(unused)}. Check their spelling and their prefixes."
        record: Any = result
        return replace(record, warnings=(*record.warnings, warning))


def options_under(prefix: str) -> OptionTable:
    """The options in PETSc's database that have this prefix, without it. This does not mark them as used."""
    options = {name.lower(): value for name, value in PETSc.Options().getAll().items()}
    return {name.removeprefix(prefix): value for name, value in options.items() if name.startswith(prefix)}


@contextmanager
def default_options(prefix: str, defaults: Mapping[str, Any]) -> Iterator[None]:
    """Put our own choices under a prefix while a solver is set up, except where the user has made one."""
    chosen = options_under(prefix)
    with _inserted({prefix + name: str(value) for name, value in defaults.items() if name not in chosen}):
        yield


@contextmanager
def blaming_options() -> Iterator[None]:
    """Turn an error of PETSc's into an `InputError`, if a solver has read options of the user's."""
    try:
        yield
    except PETSc.Error as error:
        if error.ierr == _OUT_OF_MEMORY:
            raise MemoryError from error
        database = PETSc.Options()
        options = options_under("")
        read = {name: options[name] for name in options if name.startswith(_PREFIXES) and database.used(name)}
        if not read:
            raise
        raise InputError(f"PETSc cannot work with the options {as_text(read)}: {_cause(error)}") from error


def _cause(error: Any) -> str:
    """PETSc's own explanation, which ends its traceback."""
    last_lines = [line for line in error._traceback if "() at " not in line][-1:]
    return " ".join("".join(last_lines).split()).rstrip(".") or f"error {error.ierr}"


@contextmanager
def _inserted(options: OptionTable) -> Iterator[None]:
    """Set options, as not yet used. Afterwards those that they replaced are back, used or not as they were."""
    database = PETSc.Options()
    present = options_under("")
    was_used = [name for name in options if name in present and database.used(name)]
    replaced = {name: present[name] and database.getString(name) for name in options if name in present}
    try:
        for name, value in options.items():
            database.delValue(name)
            database.setValue(name, value)
        yield
    finally:
        for name in options:
            database.delValue(name)
        for name, value in replaced.items():
            database.setValue(name, value)
        _mark_used(was_used)


@contextmanager
def _unprefixed_for(prefix: str | None) -> Iterator[None]:
    """Copy the options that have none of our prefixes under this one, unless it has an option of that name."""
    if prefix is None:
        yield
        return
    chosen = options_under(prefix)
    options = options_under("")
    copied = [name for name in options if not name.startswith(_PREFIXES) and name not in chosen]
    with _inserted({prefix + name: options[name] for name in copied}):
        try:
            yield
        finally:
            _mark_used([name for name in copied if PETSc.Options().used(prefix + name)])


def _mark_used(names: list[str]) -> None:
    """PETSc counts an option as used once it has been asked for, and lists the others when the process ends."""
    for name in names:
        PETSc.Options().hasName(name)
