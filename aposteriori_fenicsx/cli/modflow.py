"""`aposteriori estimate` on a MODFLOW 6 run. It is slow to import, so the command imports it when it runs."""

from argparse import Namespace
from pathlib import Path

from mpi4py import MPI

from ..io.modflow.result import ModflowBound
from ..reporting.modflow import (
    advice,
    causes_in_words,
    cells_in_words,
    layer_rows,
    main_cause,
    modflow_verdict,
    period_rows,
    quantity_rows,
)
from ..reporting.wording import counted, with_assumptions
from ..runs.modflow.estimation import Estimation
from ..runs.modflow.results import modflow_result, write_folder
from .command import Outcome, columns, output_folder
from .console import Console

# The terminal shows no more than so many periods, wells and cells; the files have them all.
_MOST_ROWS = 8


def estimate_run(arguments: Namespace, console: Console) -> Outcome:
    """Bound the run, write the results if there is a folder for them, and put them into words."""
    comm = MPI.COMM_WORLD
    path = arguments.case
    folder = output_folder(arguments, Path(path if path.is_dir() else path.parent).resolve().name or "modflow")
    console.start_seconds = console.seconds
    console.progress(f"reading {path}")
    bound = Estimation(
        path,
        tolerance=arguments.tol,
        brackets=not arguments.no_brackets,
        wells=arguments.wells,
        progress=console.progress,
    ).result()
    result = modflow_result(bound, comm.size, console.seconds, console.start_seconds)
    if folder:
        console.progress(f"writing {folder}")
        write_folder(comm, folder, bound, result)
    run = f"{counted(result['cells'], 'active cell')} in {counted(bound.grid.layer_count, 'layer')}"
    run += f", {counted(bound.steps, 'step')}" + f", {comm.size} ranks" * (comm.size > 1) + f", {console.seconds:.1f} s"
    return Outcome(result, _lines(bound, run), folder, bound.unreached)


def _lines(bound: ModflowBound, run: str) -> list[str]:
    tables = []
    if len(bound.periods) > 1:
        worst = sorted(bound.periods, key=lambda own: -own.estimate / (own.flux_norm or 1.0))[:_MOST_ROWS]
        tables.append(period_rows(sorted(worst, key=lambda own: own.period)))
    elif bound.grid.layer_count > 1:
        tables.append(layer_rows(bound))
    shown = next((own for own in reversed(bound.periods) if own.kind == "steady"), bound.periods[-1])
    when = f", period {shown.period}" * (len(bound.periods) > 1) + f", t = {shown.time:g}" * (shown.kind != "steady")
    tables.append(quantity_rows(shown.boundary_flux, f"net flow out{when}", shown))
    tables.append(quantity_rows(dict(list(shown.probes.items())[:_MOST_ROWS]), f"mean head in the cell{when}", shown))
    is_cut = len(bound.periods) > _MOST_ROWS or len(shown.probes) > _MOST_ROWS
    notes = {
        "causes": main_cause(bound) and causes_in_words(bound),
        "what to do": advice(bound),
        "to refine": cells_in_words(bound, _MOST_ROWS),
        "not shown": "the other periods and wells are in result.json" * is_cut,
        "run": run,
    }
    tables.append([[name, text] for name, text in notes.items() if text])
    blocks = [["", *columns(rows)] for rows in tables if rows]
    return [with_assumptions(modflow_verdict(bound), bound.assumes), *(line for block in blocks for line in block)]
