"""aposteriori doctor"""

from argparse import ArgumentParser, Namespace
from typing import Any

from ..command import Command, Outcome, columns
from ..console import Console


def _add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("--compile", action="store_true", help="compile the kernels now, by running small cases")


def _run(arguments: Namespace, console: Console) -> Outcome:
    from mpi4py import MPI

    from ...installation.survey import survey
    from ...io.atomic import write_whole
    from ...io.results.folders import FORMAT, to_json
    from ...parallel.failure import failing_together

    comm = MPI.COMM_WORLD
    compiled: list[str] = []
    if arguments.compile and not comm.allreduce(len(survey()["problems"])):
        from ..warm_up import compile_kernels

        compiled = compile_kernels(console.progress)
    result = {"format": FORMAT, **comm.bcast(survey()), "compiled": compiled}
    with failing_together(comm):
        if arguments.output and comm.rank == 0:
            write_whole(arguments.output, to_json(result))
    return Outcome(result, _lines(result), arguments.output, "; ".join(result["problems"]) or None)


def _lines(result: dict[str, Any]) -> list[str]:
    mpi = result["mpi"]
    petsc = result["petsc"]
    rows = [("aposteriori", f"{result['version']}, on Python {result['python']}, {result['platform']}")]
    for name, library in result["libraries"].items():
        remark = f" ({library['standing']}; supported: {library['supported']})" * (library["standing"] != "tested")
        rows.append((name, f"{library['version'] or 'none'}{remark}"))
    rows += [
        ("PETSc", f"{petsc['version']}, {petsc['scalars']}, {petsc['index_bits']}-bit indices" if petsc else "none"),
        ("MPI", f"{mpi['library']}, ranks: {mpi['ranks']}, launcher: {mpi['launcher'] or 'none'}"),
        ("C compiler", result["compiler"] or "none"),
    ]
    for cache in result["caches"]:
        state = "writable" if cache["writable"] else "read-only"
        rows.append(("cache", f"{cache['folder']} ({state}; {cache['kernels']:,} kernels, {cache['forms']:,} forms)"))
    if result["compiled"]:
        rows.append(("compiled", "; ".join(result["compiled"])))
    return ["This installation cannot work." if result["problems"] else "No fault was found.", *columns(rows)]


COMMAND = Command(
    "check the installation: versions, MPI and the caches",
    "--compile",
    _add_arguments,
    _run,
    output=("OUT.json", "write the result to this file too"),
)
