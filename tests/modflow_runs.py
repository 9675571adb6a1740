"""MODFLOW 6 runs without MODFLOW: FloPy writes the input, and a two-point scheme on rectangles the results.

The scheme and the binary files are those of MODFLOW's manual. Nothing of the package's reader is used.
"""

import struct
from dataclasses import dataclass, field

import flopy
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve


@dataclass
class Period:
    """Lists are dictionaries from (layer, row, column), counted from 0, to the package's values."""

    length: float = 1.0
    steps: int = 1
    transient: bool = False
    chd: dict = field(default_factory=dict)
    wel: dict = field(default_factory=dict)
    ghb: dict = field(default_factory=dict)
    drn: dict = field(default_factory=dict)
    recharge: float = 0.0


def write_run(folder, shape, periods, *, size=10.0, k=1.0, k33=1.0, ss=1e-3, start=0.0, save="ALL", solve=spsolve):
    """Confined layers of thickness 1, and square cells. Returns FloPy's simulation."""
    layers, rows, columns = shape
    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation, nper=len(periods), perioddata=[(own.length, own.steps, 1.0) for own in periods])
    flopy.mf6.ModflowIms(simulation)
    model = flopy.mf6.ModflowGwf(simulation, modelname="gwf", save_flows=True)
    bottoms = -1.0 - np.arange(layers)
    flopy.mf6.ModflowGwfdis(model, nlay=layers, nrow=rows, ncol=columns, delr=size, delc=size, top=0.0, botm=bottoms)
    flopy.mf6.ModflowGwfnpf(model, k=k, k33=k33)
    flopy.mf6.ModflowGwfic(model, strt=start)
    saved = [("HEAD", save), ("BUDGET", save)]
    flopy.mf6.ModflowGwfoc(model, head_filerecord="gwf.hds", budget_filerecord="gwf.cbc", saverecord=saved)
    if any(own.transient for own in periods):
        transient = {number: True for number, own in enumerate(periods) if own.transient}
        steady = {number: True for number, own in enumerate(periods) if not own.transient}
        flopy.mf6.ModflowGwfsto(model, ss=ss, iconvert=0, transient=transient, steady_state=steady or None)
    kinds = [kind for kind in ("chd", "wel", "ghb", "drn") if any(getattr(own, kind) for own in periods)]
    for kind in kinds:
        lists = [[(cell, *np.ravel(values)) for cell, values in getattr(own, kind).items()] for own in periods]
        getattr(flopy.mf6, f"ModflowGwf{kind}")(model, stress_period_data=dict(enumerate(lists)), pname=kind)
    if any(own.recharge for own in periods):
        flopy.mf6.ModflowGwfrcha(model, recharge={n: own.recharge for n, own in enumerate(periods)}, pname="rcha")
        kinds.append("rcha")
    simulation.write_simulation(silent=True)

    conductances = _conductances(shape, size, np.broadcast_to(k, shape), np.broadcast_to(k33, shape))
    heads = np.full(np.prod(shape), float(start))
    time = 0.0
    with open(folder / "gwf.hds", "wb") as head_file, open(folder / "gwf.cbc", "wb") as budget_file:
        for period, own in enumerate(periods, 1):
            length = own.length / own.steps
            for step in range(1, own.steps + 1):
                capacity = ss * size**2 / length if own.transient else 0.0
                heads, flows = _step(shape, size, own, conductances, capacity=capacity, earlier=heads, solve=solve)
                time += length
                if save == "ALL" or step == own.steps:
                    clock = (step, period, length, step * length, time)
                    _write_heads(head_file, shape, clock, heads)
                    _write_flows(budget_file, shape, clock, _between_cells(conductances, heads), flows, kinds)
    return simulation


def _conductances(shape, size, k, k33):
    nodes = np.arange(np.prod(shape)).reshape(shape)
    pairs = []
    for axis, halves in enumerate((0.5 / (k33 * size**2), 0.5 / k, 0.5 / k)):
        first, second = (np.moveaxis(nodes, axis, 0)[part].ravel() for part in (slice(-1), slice(1, None)))
        pairs.append((1 / (halves.ravel()[first] + halves.ravel()[second]), first, second))
    values, first, second = map(np.concatenate, zip(*pairs, strict=True))
    upper = sparse.csr_array((values, (first, second)), shape=(nodes.size, nodes.size))
    return upper + upper.T


def _step(shape, size, period, conductances, *, capacity, earlier, solve):
    def dense(entries, count):
        table = np.zeros((count, len(earlier)))
        for cell, values in entries.items():
            table[:, np.ravel_multi_index(cell, shape)] = values
        return table

    is_free = dense(dict.fromkeys(period.chd, 1.0), 1)[0] == 0
    fixed, wells = dense(period.chd, 1)[0], dense(period.wel, 1)[0] * is_free
    stage, general = dense(period.ghb, 2) * is_free
    elevation, drain = dense(period.drn, 2) * is_free
    recharge = period.recharge * size**2 * (np.arange(len(earlier)) < shape[1] * shape[2]) * is_free
    laplacian = sparse.diags_array(conductances.sum(axis=1)) - conductances
    running, heads = drain, fixed.copy()
    while True:
        matrix = (laplacian + sparse.diags_array(general + running + capacity)).tocsr()
        load = wells + recharge + general * stage + running * elevation + capacity * earlier - laplacian @ fixed
        heads[is_free] = solve(matrix[is_free][:, is_free], load[is_free])
        if not (running * (heads < elevation)).any():
            break
        running = running * (heads >= elevation)
    flows = {"wel": wells, "rcha": recharge, "ghb": general * (stage - heads), "drn": running * (elevation - heads)}
    flows["chd"] = laplacian @ heads * ~is_free
    return heads, flows | ({"storage": capacity * (earlier - heads) * is_free} if capacity else {})


def _between_cells(conductances, heads):
    links = conductances.sorted_indices().tocoo()
    return np.insert(links.data * (heads[links.col] - heads[links.row]), conductances.indptr[:-1], 0.0)


def _write_heads(file, shape, clock, heads):
    step, period, _, in_period, time = clock
    for layer, values in enumerate(heads.reshape(shape), 1):
        file.write(struct.pack("<2i2d16s3i", step, period, in_period, time, b"HEAD".ljust(16), *shape[:0:-1], layer))
        file.write(values.tobytes())


def _write_flows(file, shape, clock, between_cells, flows, kinds):
    def header(text, sizes, method):
        label = text.rjust(16).encode()
        file.write(struct.pack("<2i16s4i3d", *clock[:2], label, sizes[2], sizes[1], -sizes[0], method, *clock[2:]))

    if "storage" in flows:
        header("STO-SS", shape, 1)
        file.write(flows["storage"].tobytes())
    header("FLOW-JA-FACE", (1, 1, len(between_cells)), 1)
    file.write(between_cells.tobytes())
    for kind in kinds:
        nodes = np.flatnonzero(flows[kind])
        header(kind.upper(), shape, 6)
        file.write(b"GWF".ljust(16) * 3 + kind.upper().ljust(16).encode() + struct.pack("<2i", 1, len(nodes)))
        file.write(np.rec.fromarrays([nodes + 1, nodes + 1, flows[kind][nodes]], formats="<i4,<i4,<f8").tobytes())
