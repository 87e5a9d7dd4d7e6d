"""Saving and loading solutions and checkpoints. docs/files.md specifies the format."""

import json
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._adapt.history import Step
from .._base.communicator import SERIAL, Communicator
from .._base.errors import FileFormatError
from .._base.runtime import running
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._fem.cyclic_distribution import CyclicDistribution
from .._results.fluxes import Fluxes
from .._results.inputs import Inputs, Units
from .._results.layers import Layer, Layers
from .._results.solution import Solution
from .._results.transient import Snapshot, Transient
from .._results.true_solves import TrueSolves
from .archive_reader import STEP_COUNTS, STEP_VALUES, level_prefix, read_history, read_in_time, read_solution
from .atomic import PathArgument, check_writable, replacing
from .container import Member, RowBatches, holds_ensemble, opened, write_container
from .members import VERSION_WITH_TIME, cell_arrays, joined, mesh_arrays, mesh_names, outlet_entry

VERSION = 2
"""Version 3 added ensembles, and left solutions as they were. So releases that know only 2 still read these."""

_VALUES_AT_ONCE = 2**20


def load(path: PathArgument, comm: Communicator = SERIAL) -> tuple[Solution | Transient, list[Step[IndexSet]]]:
    """The solution, and for a checkpoint the steps that led to it. Each rank of a communicator keeps its own modes."""
    with running(comm=comm), opened(path) as file:
        if holds_ensemble(file):
            raise FileFormatError("it holds an ensemble from `sample`, and not an expansion")
        solution = read_solution(file, comm)
        return read_in_time(file, solution), read_history(file, solution.indices.terms)


def save(
    solution: Solution | Transient,
    path: PathArgument,
    history: Sequence[Step[IndexSet]] = (),
    *,
    with_fluxes: bool = True,
) -> None:
    """The root writes, and the others send it their modes as it goes."""
    comm = solution.comm
    with running(comm=comm):
        if comm.is_root:
            check_writable(path)
        first = solution.snapshots[0] if isinstance(solution, Transient) else solution
        is_in_time = isinstance(first, Snapshot)
        fluxes = first.fluxes() if with_fluxes or is_in_time else Fluxes(solution.indices, {})
        header, arrays = _contents(first, fluxes, history)
        if isinstance(solution, Transient):
            header |= {"times": len(solution.instants), "fineness": solution.fineness}
            arrays |= _later_times(solution)
        if comm.is_root:
            with replacing(path) as (stream,):
                write_container(stream, header, arrays, VERSION_WITH_TIME if is_in_time else VERSION)
            return
        for array in arrays.values():
            if isinstance(array, RowBatches):
                deque(array.batches, maxlen=0)


def _contents(
    solution: Solution, fluxes: Fluxes, history: Sequence[Step[IndexSet]]
) -> tuple[dict[str, Any], dict[str, Member]]:
    mesh = solution.mesh
    record = solution.record
    *coarse_layers, finest = solution.layers
    distributions, parameters = _distinct_laws(solution.laws)
    header = {
        "cell_type": mesh.cell_type,
        "order": int(record.order),
        "quadrature": int(record.quadrature),
        "energy": float(record.energy),
        "iterations": int(record.iterations),
        "indices": len(solution.indices),
        **mesh_names(mesh),
        "levels": [_level_header(layer) for layer in coarse_layers],
        "fluxes": list(map(outlet_entry, fluxes.modes)),
        "flux_indices": len(fluxes.indices),
        "distributions": distributions,
        **_fields(solution.inputs),
        **({"steps": list(map(_step_entry, history))} if history else {}),
    }
    counts = [[*(getattr(step, name) for name in STEP_COUNTS), len(step.added)] for step in history]
    values = [[getattr(step, name) for name in STEP_VALUES] for step in history]
    arrays: dict[str, Member] = {
        **mesh_arrays(mesh),
        "parameters": np.array(parameters, "<i4"),
        "indices": _entry_rows([solution.indices]),
        "index_levels": _index_levels(solution.layers),
        "modes": _modes(finest, solution.comm),
        "fluxes": joined(([modes] for modes in fluxes.modes.values()), "<f8", len(fluxes.indices)),
        "flux_indices": _entry_rows([fluxes.indices]),
        "fingerprint": np.asarray(solution.fingerprint, "<f8"),
        "step_counts": np.array(counts, "<i8").reshape(-1, len(STEP_COUNTS) + 1),
        "step_values": np.array(values, "<f8").reshape(-1, len(STEP_VALUES)),
        "step_added": _entry_rows(step.added for step in history),
    }
    if true_solves := solution.true_solves:
        header["true_solves"] = {"draws": len(true_solves.y), "fluxes": list(map(outlet_entry, true_solves.flows))}
        header["true_solves"]["coarser"] = true_solves.is_coarser
        arrays |= _true_solve_arrays(true_solves, solution.comm)
    for number, (layer, prolongation) in enumerate(zip(coarse_layers, solution.layers.prolongations, strict=True)):
        arrays |= _level_arrays(layer, prolongation, level_prefix(number), solution.comm)
    return header, arrays


def _step_entry(step: Step[IndexSet]) -> dict[str, Any]:
    in_time = {"temporal": step.temporal, "time_steps": step.time_steps} if step.time_steps else {}
    return {"levels": step.levels, "notes": step.notes, **in_time}


def _later_times(solution: Transient) -> dict[str, Member]:
    """The first time stands in the file as a steady solution does."""
    arrays: dict[str, Member] = {
        "times": np.asarray(solution.instants, "<f8"),
        "energies": np.array([snapshot.record.energy for snapshot in solution.snapshots], "<f8"),
    }
    for number, snapshot in enumerate(solution.snapshots[1:], start=1):
        arrays[f"time{number}_modes"] = _modes(snapshot.layers.finest, solution.comm)
        arrays[f"time{number}_fluxes"] = np.asarray(snapshot.flows(), "<f8")
    return arrays


def _true_solve_arrays(true_solves: TrueSolves, comm: Communicator) -> dict[str, Member]:
    return {
        "true_parameters": np.ascontiguousarray(true_solves.y, "<f8"),
        "true_weights": np.asarray(true_solves.weights, "<f8"),
        "true_errors": _modes(true_solves.errors.finest, comm),
        "true_fluxes": joined(true_solves.flows.values(), "<f8", len(true_solves.y)),
    }


def _modes(layer: Layer, comm: Communicator) -> RowBatches:
    cyclic = CyclicDistribution(comm, layer.positions)
    nodes = len(layer.modes)
    step = max(_VALUES_AT_ONCE // cyclic.count, 1)
    batches = (cyclic.at_root(layer.modes[first : first + step]) for first in range(0, nodes, step))
    return RowBatches((nodes, cyclic.count), batches)


def _fields(inputs: Inputs) -> dict[str, Any]:
    """Nothing, for a solution from a file that did not record them."""
    entries = [
        {"name": owner.name, "id": owner.token.hex, "parameters": owner.parameter_names, **_units(owner.units)}
        for owner in inputs.owners
    ]
    return {"fields": entries} if inputs.knows_fields else {}


def _units(units: Units | None) -> dict[str, Any]:
    if units is None:
        return {}
    members = [
        {"name": name, "distribution": law.describe(), "logarithm": is_logarithm, "loadings": loadings}
        for name, law, is_logarithm, loadings in units.members
    ]
    return {"logarithm": units.is_logarithm, **({"members": members} if members else {})}


def _index_levels(layers: Layers) -> NDArray[Any]:
    levels = np.empty(layers.index_count, "<i4")
    for number, layer in enumerate(layers):
        levels[layer.positions] = number
    return levels


def _level_header(layer: Layer) -> dict[str, Any] | None:
    return None if layer.mesh is None else {"points": len(layer.mesh.points), **mesh_names(layer.mesh)}


def _level_arrays(layer: Layer, prolongation: _core.SparseMatrix, prefix: str, comm: Communicator) -> dict[str, Member]:
    weights, columns, starts = prolongation.arrays()
    return {
        f"{prefix}modes": _modes(layer, comm),
        f"{prefix}starts": np.asarray(starts, "<i8"),
        f"{prefix}columns": np.asarray(columns, "<i4"),
        f"{prefix}weights": np.asarray(weights, "<f8"),
        **({} if layer.mesh is None else cell_arrays(layer.mesh, prefix)),
    }


def _distinct_laws(laws: Sequence[Law]) -> tuple[list[Any], list[int]]:
    """The distinct descriptions, and the place of each law among them."""
    texts = {law: json.dumps(law.describe()) for law in dict.fromkeys(laws)}
    places = {text: place for place, text in enumerate(dict.fromkeys(texts.values()))}
    return [json.loads(text) for text in places], [places[texts[law]] for law in laws]


def _entry_rows(sets: Iterable[IndexSet]) -> NDArray[Any]:
    """Rows of member, parameter and degree, with the members numbered through all the sets."""
    rows = []
    first = 0
    for indices in sets:
        members, parameters, degrees = indices.entries
        rows.append(np.column_stack([members + first, parameters, degrees]))
        first += len(indices)
    return joined(rows, "<i4", 3)
