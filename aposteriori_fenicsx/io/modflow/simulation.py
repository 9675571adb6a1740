"""Load a simulation through FloPy, and refuse by name what the stack of aquifers cannot stand for."""

import io
import os
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any

from ...errors import InputError

NAME_FILE = "mfsim.nam"

# Packages that are terms of the stated problem.
OWN_TERMS = ("CHD", "WEL", "RCH", "GHB", "RIV", "DRN")
# Packages whose flows follow from equations of their own, and are taken from the budget file.
GIVEN_FLOWS = ("EVT", "MAW", "SFR", "LAK", "UZF", "CSUB", "API")
_AQUIFER = ("DIS", "DISV", "NPF", "IC", "STO", "HFB", "OC")
# Ghost nodes change only the scheme, and the mover only what the other packages receive.
_UNREAD = ("GNC", "MVR", "OBS")
_REFUSED = {
    "DISU": "its cells need have no shapes and no layers; DIS and DISV are taken",
    "BUY": "with a variable density the flow does not follow the head",
    "VSC": "the conductivities then depend on another model's results",
}

# Options that change only what is printed or saved.
_OF_OUTPUT = """
    print_input print_flows save_flows boundnames auxiliary obs_filerecord export_array_ascii export_array_netcdf
    ncf_filerecord nc_mesh2d_filerecord nc_structured_filerecord list length_units crs nogrb grb_filerecord
    save_specific_discharge save_saturation afrcsv_filerecord budget_filerecord budgetcsv_filerecord head_filerecord
    headprintrecord
"""
# Options that change only the scheme or its solver, and so are judged with the rest of the error.
_OF_SCHEME = "alternative_cell_averaging xt3doptions newtonoptions dev_no_newton dev_omega"
# Options that act only in convertible cells, which are frozen as MODFLOW left them.
_OF_WATER_TABLE = """
    cvoptions perched rewet_record highest_cell_saturation ss_confined_only dev_original_specific_storage
    dev_oldstorageformulation flow_reduction_length auto_flow_reduce_auxname dev_cubic_scaling
"""
# Options that `grid`, `aquifer` and `stresses` act on.
_READ = """
    xorigin yorigin angrot thickstrt k22overk k33overk storagecoefficient tvs_filerecord auxmultname auxdepthname
    ts_filerecord tas_filerecord readasarrays readarraygrid fixed_cell auto_flow_reduce mover
"""
_KNOWN_OPTIONS = frozenset(f"{_OF_OUTPUT} {_OF_SCHEME} {_OF_WATER_TABLE} {_READ}".split())
# MODFLOW takes this for AUXILIARY, and so does FloPy.
_ALIASES = {"aux"}
_REFUSED_OPTIONS = {
    "tvk_filerecord": "TVK (conductivities that change in time) is not supported",
    "nc_filerecord": "input from NetCDF files is not supported",
}


@dataclass(frozen=True, eq=False)
class Package:
    """A line of the model's name file.

    Attributes:
        kind: Its type, such as "RIV". Recharge is "RCH", whether as a list or as arrays.
        name: As the name file gives it, or else as MODFLOW makes it up, such as "RIV-2".
        file: Its input file.
        content: FloPy's object; None if the input is not needed.
    """

    kind: str
    name: str
    file: str
    content: Any

    def option(self, name: str) -> Any:
        """The value of an option, or None if it is not set."""
        return None if self.content is None else option(self.content, name)


@dataclass(frozen=True, eq=False)
class Simulation:
    """One groundwater flow model.

    Attributes:
        folder: That of mfsim.nam, from which all file names count.
        model: FloPy's object.
        timing: FloPy's TDIS package.
        packages: In the order of the name file.
    """

    folder: Path
    model: Any
    timing: Any
    packages: tuple[Package, ...]

    def of_kind(self, *kinds: str) -> list[Package]:
        """The packages of these types."""
        return [package for package in self.packages if package.kind in kinds]

    def single(self, *kinds: str) -> Package | None:
        """The package of a type that a model has at most once."""
        return next(iter(self.of_kind(*kinds)), None)

    def required(self, *kinds: str) -> Package:
        """The same, for one that MODFLOW does not run without."""
        package = self.single(*kinds)
        if package is None:
            raise InputError(f"{self.name_file} lists no {' or '.join(kinds)} package")
        return package

    @property
    def name_file(self) -> str:
        """The model's."""
        return os.path.relpath(self.model.name_file.get_file_path(), self.folder)

    def path(self, name: str) -> Path:
        """Of a file that the input names, perhaps with quotes and in the manner of Windows."""
        return _path_in(self.folder, name)


def _path_in(folder: Path, name: str) -> Path:
    return folder / name.strip("'\"").replace("\\", "/")


@contextmanager
def through_flopy(subject: str) -> Iterator[None]:
    """Keep FloPy's remarks off the terminal, and make an `InputError` of whatever it raises on a faulty file."""
    try:
        with redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        first: BaseException = error
        while first.__context__ is not None:
            first = first.__context__
        if isinstance(first, UnicodeDecodeError):
            near = " ".join(first.object[max(first.start - 30, 0) : first.end + 30].decode("ascii", "ignore").split())
            raise InputError(f"FloPy cannot read {subject}: a file is not UTF-8 text, near {near!r}") from error
        cause = " ".join(" ".join(map(str, getattr(error, "messages", None) or [first])).split())
        raise InputError(f"FloPy cannot read {subject}: {cause[:400] or type(error).__name__}") from error


def option(content: Any, name: str) -> Any:
    """The value of an option of FloPy's package, or None if it is not set."""
    value = next((block.datasets[name] for block in content.blocks.values() if name in block.datasets), None)
    data = value.get_data() if value is not None and value.has_data() else None
    return None if data is False else data


def stated_periods(content: Any) -> list[int]:
    """The periods for which FloPy's package has a block, in increasing order. An empty block counts."""
    block = content.blocks["period"]
    keys = {header.get_transient_key() for header in block.block_headers if header.data_items}
    # In a simulation in memory, a block may get its header only when it is written.
    for data in block.datasets.values():
        keys.update(key for key, _ in (data.get_active_key_list() if hasattr(data, "get_active_key_list") else ()))
    return sorted(int(key) for key in keys if key is not None and key is not True and key >= 0)


def load_simulation(source: Any) -> Simulation:
    """From the path of mfsim.nam or of its folder, or from FloPy's `MFSimulation`."""
    try:
        from flopy.mf6 import MFSimulation
    except ImportError:
        raise InputError(
            "MODFLOW's files are read by FloPy, which is not installed: pip install 'aposteriori-fenicsx[modflow]'"
        ) from None
    if isinstance(source, str | os.PathLike):
        folder = _folder_of(Path(source))
        needed = [kind.lower() for kind in (*_AQUIFER, *OWN_TERMS, "RCHA", *(f"{kind}G" for kind in OWN_TERMS))]
        with through_flopy(f"the simulation in {folder}"):
            source = MFSimulation.load(sim_ws=folder, verbosity_level=0, load_only=needed)
    elif not isinstance(source, MFSimulation):
        raise InputError(
            f"a simulation is the path of {NAME_FILE} or FloPy's MFSimulation, not {type(source).__name__}"
            + "; pass model.simulation" * hasattr(source, "simulation")
        )
    with through_flopy(f"the simulation in {source.sim_path}"):
        model = _only_model(source)
        simulation = Simulation(
            Path(source.sim_path), model, source.tdis, tuple(_packages(model, Path(source.sim_path)))
        )
        read = {package.file: package.content for package in simulation.of_kind(*_AQUIFER, *OWN_TERMS)}
        for file, content in {simulation.name_file: model.name_file, **read}.items():
            if content is None:
                raise InputError(f"{file}, which {simulation.name_file} lists, is missing or was not loaded")
            _refuse_options(content, file)
            if simulation.path(file).is_file():
                _refuse_unread_options(content, simulation.path(file))
    return simulation


def _folder_of(path: Path) -> Path:
    if not os.path.exists(path):
        raise InputError(f"{path}: there is no such file or folder")
    if not path.is_dir() and path.name != NAME_FILE:
        raise InputError(f"{path}: give the {NAME_FILE} of a MODFLOW 6 simulation; older MODFLOWs are not supported")
    folder = path if path.is_dir() else path.parent
    if not (folder / NAME_FILE).is_file():
        raise InputError(f"{folder}: there is no {NAME_FILE} in this folder, so it is no MODFLOW 6 simulation")
    return folder


def _rows(table: Any) -> list[Any]:
    data = table.get_data()
    return [] if data is None else list(data)


def _only_model(source: Any) -> Any:
    models = _rows(source.name_file.models)
    for kind, _, name, *_ in models:
        if kind.upper() != "GWF6":
            raise InputError(f"the model {name} is of the kind {kind.upper()}; only one GWF6 model is supported")
    if exchanges := _rows(source.name_file.exchanges):
        raise InputError(f"exchanges between models are not supported, and there is a {exchanges[0][0].upper()}")
    if len(models) != 1:
        raise InputError(f"{NAME_FILE} lists {len(models)} models; exactly one GWF6 model is supported")
    return source.get_model(models[0][2])


def _packages(model: Any, folder: Path) -> Iterator[Package]:
    contents = {_path_in(folder, str(content.get_file_path())).resolve(): content for content in model.packagelist}
    counts: Counter[str] = Counter()
    for file_type, file, name in _rows(model.name_file.packages):
        kind = file_type.upper().removesuffix("6")
        kind = kind[:3] if kind in ("RCHA", "EVTA") or (kind[:3] in OWN_TERMS and kind[3:] == "G") else kind
        if kind not in (*_AQUIFER, *OWN_TERMS, *GIVEN_FLOWS, *_UNREAD):
            reason = f": {_REFUSED[kind]}" if kind in _REFUSED else ""
            raise InputError(f"the package {kind} ({file}) is not supported{reason}")
        counts[kind] += 1
        content = contents.get(_path_in(folder, file).resolve())
        yield Package(kind, str(name or f"{kind}-{counts[kind]}"), file, content)


def _refuse_options(content: Any, file: str) -> None:
    """An option that a later MODFLOW adds may change the equations, so only known ones pass."""
    for name, value in content.blocks["options"].datasets.items():
        if name not in _KNOWN_OPTIONS and value.has_data():
            raise InputError(f"{file}: {_REFUSED_OPTIONS.get(name, f'the option {name.upper()} is not supported')}")


def _refuse_unread_options(content: Any, path: Path) -> None:
    """FloPy passes over an option that it does not know, so the first words of that block's lines are looked at."""
    known = {keywords[0] for keywords in content.blocks["options"].datasets_keyword} | _ALIASES
    with path.open(encoding="utf-8", errors="replace") as file:
        if file.readline().lower().startswith("\ufeffbegin"):
            raise InputError(f"{path.name} starts with a byte-order mark, which hides its first block; save it without")
        file.seek(0)
        lines = (line.replace(",", " ").lower().split() for line in file)
        words = (line for line in lines if line and line[0][0].isalpha())
        if next(words, [])[:2] == ["begin", "options"]:
            for word, *_ in takewhile(lambda line: line[0] != "end", words):
                if word not in known:
                    raise InputError(
                        f"{path.name}: FloPy does not know the option {word[:40].upper()}, so it is not supported"
                    )
