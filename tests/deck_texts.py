"""Small decks for the tests, made from sections that a test can replace."""

import numpy as np

BLOCKS = """DX
 24*100 /
DY
 24*50 /
DZ
 24*4 /
TOPS
 12*2000 /
"""
ROCK = """PORO
 24*0.25 /
PERMX
 24*200 /
PERMY
 24*100 /
PERMZ
 24*10 /
"""
SATURATIONS = """SWOF
 0.2 0 1 0.4
 0.5 0.1 0.3 0.1
 0.8 0.5 0 0.05
 1 1 0 0 /
SGOF
 0 0 1 0
 0.1 0 0.6 0.01
 0.4 0.3 0.1 0.05
 0.8 0.9 0 0.2 /
"""
FLUIDS = """PVTO
 10 20 1.05 1.6 /
 60 120 1.2 1.1 /
 130 260 1.4 0.7
     400 1.36 0.8 /
/
PVDG
 20 0.06 0.012
 120 0.01 0.016
 260 0.0048 0.022
 400 0.0035 0.03 /
PVTW
 200 1.02 4e-5 0.4 0 /
ROCK
 200 5e-5 /
DENSITY
 850 1020 0.9 /
"""
SOLUTION = """EQUIL
 2000 200 2100 0 1900 0 1 0 0 /
RSVD
 1900 80
 2100 80 /
"""
WELLS = """WELSPECS
 INJ G 1 1 1* WATER /
 PROD G 4 3 1* OIL /
/
COMPDAT
 INJ 2* 1 2 OPEN 2* 0.2 /
 PROD 2* 1 2 OPEN 2* 0.2 /
/
WCONINJE
 INJ WATER OPEN RATE 150 1* 350 /
/
WCONPROD
 PROD OPEN ORAT 150 4* 100 /
/
"""


def deck_text(
    *,
    shape=(4, 3, 2),
    runspec="OIL\nWATER\nGAS\nDISGAS\nMETRIC\nTABDIMS\n/\nEQLDIMS\n/\n",
    grid=BLOCKS + ROCK,
    edit="",
    props=SATURATIONS + FLUIDS,
    regions="",
    solution=SOLUTION,
    summary="WBHP\n/\n",
    schedule=WELLS + "TSTEP\n 4*50 /\n",
):
    return (
        f"RUNSPEC\nDIMENS\n {shape[0]} {shape[1]} {shape[2]} /\n{runspec}START\n 1 JAN 2020 /\n"
        f"WELLDIMS\n 9 20 2 9 /\nUNIFOUT\nGRID\nINIT\n{grid}EDIT\n{edit}PROPS\n{props}REGIONS\n{regions}"
        f"SOLUTION\n{solution}SUMMARY\n{summary}SCHEDULE\n{schedule}END\n"
    )


def write_deck(folder, name="CASE.DATA", **sections):
    path = folder / name
    path.write_text(deck_text(**sections))
    return path


def array(name, values):
    words = [repr(float(v)) if v % 1 else str(int(v)) for v in np.ravel(values)]
    return f"{name}\n" + "\n".join(" ".join(words[k : k + 4]) for k in range(0, len(words), 4)) + " /\n"


def corner_point(pillars, depths):
    """Pillars of shape (ny + 1, nx + 1, 2, 3), and depths of shape (nz, ny, nx, 2, 2, 2)."""
    return array("COORD", pillars) + array("ZCORN", depths.transpose(0, 3, 1, 4, 2, 5))


def write_grid(folder, pillars, depths, more=""):
    nz, ny, nx = depths.shape[:3]
    path = folder / "grid.grdecl"
    path.write_text(f"SPECGRID\n {nx} {ny} {nz} 1 F /\n{corner_point(pillars, depths)}{more}")
    return path


def rough_grid(seed, shape=(5, 4, 4), throw=8.0, skew=0.1, pinched=0.2, mirrored=False):
    """Bent layers on skew pillars, with pinched corners and with scissor faults between all columns."""
    (nx, ny, nz), random = shape, np.random.default_rng(seed)
    x, y = np.meshgrid(100.0 * np.arange(nx + 1), (-80.0 if mirrored else 80.0) * np.arange(ny + 1))
    middle = np.stack([x, y, np.full(x.shape, 2000.0)], axis=-1) + random.uniform(-15, 15, (*x.shape, 3)) * [1, 1, 0]
    lean = 100 * np.dstack([random.uniform(-skew, skew, (*x.shape, 2)) + 2 * skew, np.ones(x.shape)])
    thickness = random.uniform(1, 6, (nz, *x.shape)) * (random.random((nz, *x.shape)) >= pinched)
    levels = np.cumsum(np.concatenate([random.uniform(1990, 2005, (1, *x.shape)), thickness]), axis=0)
    depths = np.lib.stride_tricks.sliding_window_view(levels, (2, 2, 2))
    shifts = random.uniform(-throw, throw, (ny, nx, 1, 2, 2)) * (random.random((ny, nx, 1, 1, 1)) < 0.5)
    return np.stack([middle - lean, middle + lean], axis=2), depths + shifts
