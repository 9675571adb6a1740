"""PETSc's solvers, set up for diffusion problems."""

import itertools
from collections.abc import Mapping
from typing import Any

from .assembly import to_petsc
from .multigrid import Multigrid
from .petsc import PETSc
from .rows import Rows

type Options = Mapping[str, str | float]

MULTIGRID: Options = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_aggressive_coarsening": 1,
    "pc_gamg_coarse_eq_limit": 50,
    # The default is absolute, and a permeability in m² makes every pivot smaller than it.
    "mg_coarse_sub_pc_factor_zeropivot": 1e-300,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}

_prefixes = itertools.count()


def new_solver(matrix: Any, symmetric: bool = True) -> Any:
    """CG, or GMRES, on the matrix, with the norm in which the residual is close to the error. Collective."""
    # PETSc frees parallel objects only when all ranks ask for it together.
    PETSc.garbage_cleanup(matrix.comm)
    solver = PETSc.KSP().create(matrix.comm)
    matrix.setOption(PETSc.Mat.Option.SPD, symmetric)
    solver.setOptionsPrefix(f"aposteriori_{next(_prefixes)}_")
    solver.setOperators(matrix)
    solver.setType("cg" if symmetric else "gmres")
    solver.setNormType(PETSc.KSP.NormType.NATURAL if symmetric else PETSc.KSP.NormType.PRECONDITIONED)
    return solver


def set_up(solver: Any, options: Options) -> Any:
    """Build the solver's preconditioner with these options, which no other solver sees. Collective."""
    database = PETSc.Options(solver.getOptionsPrefix())
    for name, value in options.items():
        database[name] = value
    try:
        solver.setFromOptions()
        solver.setUp()
        # Parts of a multigrid cycle read their options only when they are first applied.
        right, left = solver.getOperators()[0].createVecs()
        solver.getPC().apply(left, right)
    finally:
        for name in options:
            del database[name]
    return solver


def with_multigrid(rows: Rows, symmetric: bool) -> Any:
    """A `new_solver` preconditioned by algebraic multigrid, with which it shares the matrix. Collective."""
    size = (len(rows), rows.layout.size)
    solver = new_solver(PETSc.Mat().createPython((size, size), rows, comm=rows.layout.comm).setUp(), symmetric)
    solver.getPC().setType("python")
    solver.getPC().setPythonContext(Multigrid(rows))
    return solver


def with_factors(rows: Rows, symmetric: bool) -> Any:
    """A `new_solver` preconditioned by MUMPS. Collective."""
    options: Options = {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 80}
    return set_up(new_solver(to_petsc(rows), symmetric), {"pc_type": "cholesky" if symmetric else "lu", **options})
