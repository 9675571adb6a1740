"""PETSc's solvers, set up for diffusion problems."""

import itertools
from collections.abc import Mapping
from typing import Any

from .petsc import PETSc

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


def direct(symmetric: bool = True) -> Options:
    """The options of a direct solver."""
    return {
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 80,
    }


def prefixed(prefix: str, options: Options) -> Options:
    """The options, for the part of a solver that has this prefix."""
    return {prefix + name: value for name, value in options.items()}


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


def two_levels(matrix: Any, interpolation: Any, coarse: Any) -> Any:
    """A solver whose preconditioner is Gauss-Seidel around one multigrid cycle on the coarse matrix. Collective."""
    solver = new_solver(matrix)
    cycle = solver.getPC()
    cycle.setType("mg")
    cycle.setMGLevels(2)
    cycle.setMGInterpolation(1, interpolation)
    coarse.setOption(PETSc.Mat.Option.SPD, True)
    cycle.getMGCoarseSolve().setOperators(coarse)
    smoothing = {name: value for name, value in MULTIGRID.items() if name.startswith("mg_levels")}
    return set_up(solver, {**smoothing, **prefixed("mg_coarse_", {"ksp_type": "preonly", **MULTIGRID})})
