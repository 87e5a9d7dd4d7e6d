"""From the members of a saved file to a solution and its history. docs/files.md specifies the format."""

import math
import re
import uuid
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _core
from .._adapt.history import Step
from .._base.arrays import unique
from .._base.communicator import Communicator
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._chaos.laws.lookup import law_from_description
from .._fem.cyclic_distribution import CyclicDistribution
from .._fem.degrees import checked_degree
from .._fields.draws import LANES
from .._mesh.mesh import Mesh
from .._results.fluxes import Fluxes
from .._results.inputs import CorrelatedNumber, Inputs, Owner, Units
from .._results.layers import Layer, Layers
from .._results.solution import Record, Solution, Stored
from .._results.transient import Snapshot, Transient
from .._results.true_solves import TrueSolves
from .._terms import fingerprint
from .container import Container, damaged
from .members import (
    are_within,
    checked_finite,
    finite_member,
    header_field,
    number_member,
    read_coarse_mesh,
    read_mesh,
    read_outlets,
    read_times,
    require,
)

# The columns of step_counts, whose last is the number of added indices, and of step_values.
STEP_COUNTS = ("cells", "indices", "detail", "dofs", "iterations", "unknowns")
STEP_VALUES = ("estimate", "spatial", "parametric", "tail", "energy", "seconds")
_MOST_PARAMETERS = 2**31 // (_core.MAX_DEGREE + 1)


def read_solution(file: Container, comm: Communicator) -> Solution:
    mesh = read_mesh(file)
    inputs = _read_inputs(file)
    record = _record(file, mesh)
    layers = _read_layers(file, mesh, record.order, comm)
    (indices,) = _index_sets(file, "indices", [layers.index_count], len(inputs.laws))
    require(len(indices) > 0 and indices.zero_position >= 0, "the zero index is missing")
    require(indices.zero_position in layers.finest.positions, "the zero index is not on the finest level")
    outlets = read_outlets(file.header, mesh)
    count = header_field(file.header, "flux_indices", int)
    require(0 < count <= len(indices) + len(file.array("flux_indices", "<i4", None, 3)), "flux_indices is too short")
    (flux_indices,) = _index_sets(file, "flux_indices", [count], len(inputs.laws))
    require(flux_indices.zero_position >= 0, "the zero index of the fluxes is missing")
    fluxes = Fluxes(flux_indices, dict(zip(outlets, finite_member(file, "fluxes", len(outlets), count), strict=True)))
    stored = Stored(inputs, finite_member(file, "fingerprint", *fingerprint.SHAPE))
    true_solves = _read_true_solves(file, mesh, layers, len(inputs.laws)) if "true_solves" in file.header else None
    return Solution(layers, indices, record, stored, fluxes, true_solves)


def read_in_time(file: Container, first: Solution) -> Solution | Transient:
    """With the file's later times, if it has times."""
    times, fineness = read_times(file)
    if times is None:
        return first
    sinks = list(first.fluxes().modes)
    fits = sinks and len(first.layers) == 1 and np.array_equal(first.fluxes().indices.codes, first.indices.codes)
    require(fits, "its first time has no fluxes on its own indices, or has levels")
    energies = finite_member(file, "energies", len(times)).tolist()
    cyclic = CyclicDistribution(first.comm, first.layers.finest.positions)
    snapshots = [Snapshot(first.layers, first, first.record, first.fluxes(), None)]
    for number in range(1, len(times)):
        layer = Layer(first.mesh, cyclic.positions, _own_modes(file, f"time{number}_modes", first.layers.nodes, cyclic))
        flows = finite_member(file, f"time{number}_fluxes", len(sinks), cyclic.count)
        fluxes = Fluxes(first.indices, dict(zip(sinks, flows, strict=True)))
        record = replace(first.record, energy=energies[number])
        snapshots.append(Snapshot(Layers([layer], [], first.comm), first, record, fluxes, None))
    return Transient(times, snapshots, fineness, None)


def _read_true_solves(file: Container, mesh: Mesh, layers: Layers, parameters: int) -> TrueSolves:
    header = header_field(file.header, "true_solves", dict)
    count = header_field(header, "draws", int)
    weights = finite_member(file, "true_weights", count)
    require(count >= LANES and (weights > 0).all() and abs(weights.sum() - 1) < 1e-9, "true_weights are not valid")
    cyclic = CyclicDistribution(layers.comm, np.arange(count))
    errors = Layer(mesh, cyclic.positions, _own_modes(file, "true_errors", layers.nodes, cyclic))
    outlets = read_outlets(header, mesh)
    flows = finite_member(file, "true_fluxes", 2 * len(outlets), count).reshape(-1, 2, count)
    y = finite_member(file, "true_parameters", count, parameters)
    by_outlet = dict(zip(outlets, flows, strict=True))
    return TrueSolves(y, weights, Layers([errors], [], layers.comm), by_outlet, header.get("coarser") is True)


def read_history(file: Container, terms: int) -> list[Step[IndexSet]]:
    counts = _step_counts(file)
    require((counts >= 0).all(), "step_counts has a negative entry")
    values = file.array("step_values", "<f8", len(counts), len(STEP_VALUES))
    added = _index_sets(file, "step_added", counts[:, -1].tolist(), terms)
    entries = header_field(file.header, "steps", list) if "steps" in file.header else [None] * len(counts)
    require(len(entries) == len(counts), "its header has no valid 'steps'")
    return [
        Step(**dict(zip(STEP_COUNTS + STEP_VALUES, whole + real, strict=True)), added=indices, **_step_entry(entry))
        for whole, real, indices, entry in zip(counts[:, :-1].tolist(), values.tolist(), added, entries, strict=True)
    ]


def _step_entry(entry: Any) -> dict[str, Any]:
    if entry is None:
        return {}
    require(type(entry) is dict, "its header has no valid 'steps'")
    levels = header_field(entry, "levels", list)
    notes = header_field(entry, "notes", list)
    are_pairs = all(type(pair) is list and list(map(type, pair)) == [int, int] for pair in levels)
    require(are_pairs and all(type(note) is str for note in notes), "its header has no valid 'steps'")
    kinds = {"temporal": float, "time_steps": int} if "time_steps" in entry else {}
    in_time = {name: header_field(entry, name, kind) for name, kind in kinds.items()}
    return {"levels": tuple(map(tuple, levels)), "notes": tuple(notes), **in_time}


def _step_counts(file: Container) -> Ints:
    if file.version > 1:
        return file.array("step_counts", "<i8", None, len(STEP_COUNTS) + 1)
    # With one level, the unknowns are the dofs.
    counts = file.array("step_counts", "<i8", None, len(STEP_COUNTS))
    return np.insert(counts, STEP_COUNTS.index("unknowns"), counts[:, STEP_COUNTS.index("dofs")], axis=1)


def _record(file: Container, mesh: Mesh) -> Record:
    order, quadrature, iterations = (
        header_field(file.header, name, int) for name in ("order", "quadrature", "iterations")
    )
    energy = header_field(file.header, "energy", float)
    require(order in (1, 2), f"the order is {order}")
    require(energy >= 0 and math.isfinite(energy * energy), f"the energy is {energy}")
    require(iterations >= 0, "the number of iterations is negative")
    try:
        return Record(mesh, order, checked_degree(mesh, order, quadrature), energy, iterations)
    except InputError as error:
        raise damaged(str(error)) from None


def _index_sets(file: Container, name: str, sizes: list[int], terms: int) -> list[IndexSet]:
    members, parameters, degrees = file.array(name, "<i4", None, 3).astype(np.int64).T
    # Only the zero index has no entry.
    require(sum(sizes) <= len(members) + len(sizes), f"{name} has too few entries")
    ranges = (
        (members, range(sum(sizes))),
        (parameters, range(terms)),
        (degrees, range(1, _core.MAX_DEGREE + 1)),
    )
    require(all(are_within(*pair) for pair in ranges), f"{name} holds a number out of range")
    require((np.diff(members * terms + parameters) > 0).all(), f"the entries of {name} are not in rising order")
    require_memory(8 * sum(sizes) * int(np.bincount(members).max(initial=0)), f"loading {name}")
    sets = []
    first = 0
    for size in sizes:
        own = slice(*np.searchsorted(members, [first, first + size]))
        indices = IndexSet.from_entries(size, terms, members[own] - first, parameters[own], degrees[own])
        require(indices.first_repeat() is None, f"{name} has a repeated index")
        sets.append(indices)
        first += size
    return sets


def _read_inputs(file: Container) -> Inputs:
    laws = _laws(file)
    if file.version == 1 or "fields" not in file.header:
        return Inputs.unknown(laws)
    owners = tuple(map(_owner, header_field(file.header, "fields", list)))
    inputs = Inputs(laws, owners)
    require(len(inputs.names) == len(laws), f"its fields name {len(inputs.names)} parameters, not {len(laws)}")
    names = [owner.name for owner in owners if owner.name is not None]
    require(len(set(names)) == len(names), "two of its fields have the same name")
    require(len({owner.token for owner in owners}) == len(owners), "two of its fields have the same id")
    return inputs


def _owner(entry: Any) -> Owner:
    require(type(entry) is dict, "its header has no valid 'fields'")
    name = entry.get("name", "")
    token = entry.get("id")
    names = entry.get("parameters")
    require(name is None or _is_name(name), "one of its fields has no valid name")
    require(type(token) is str and re.fullmatch("[0-9a-f]{32}", token), "one of its fields has no valid id")
    are_names = type(names) is list and len(names) > 0 and all(map(_is_name, names))
    require(are_names, "one of its fields has no valid names of parameters")
    return Owner.arriving(uuid.UUID(token), name, tuple(names), units=_units(entry, len(names)))


def _units(entry: dict[str, Any], count: int) -> Units | None:
    if "logarithm" not in entry:
        return None
    members = header_field(entry, "members", list) if "members" in entry else []
    return Units(header_field(entry, "logarithm", bool), tuple(_member(member, count) for member in members))


def _member(entry: Any, count: int) -> CorrelatedNumber:
    require(type(entry) is dict, "its header has no valid 'members'")
    name = entry.get("name", "")
    require(name is None or _is_name(name), "one of its correlated numbers has no valid name")
    loadings = header_field(entry, "loadings", list)
    are_valid = len(loadings) == count and all(type(value) in (int, float) and abs(value) <= 1 for value in loadings)
    require(are_valid, "one of its correlated numbers has no valid loadings")
    law = _law(header_field(entry, "distribution", dict))
    return CorrelatedNumber(name, law, header_field(entry, "logarithm", bool), tuple(loadings))


def _is_name(value: Any) -> bool:
    return type(value) is str and bool(value.strip())


def _laws(file: Container) -> tuple[Law, ...]:
    descriptions = header_field(file.header, "distributions", list)
    places = number_member(file, "parameters", range(len(descriptions)), None)
    require(len(places) <= _MOST_PARAMETERS, "there are too many parameters")
    require(len(unique(places)) == len(descriptions), "a distribution belongs to no parameter")
    laws = list(map(_law, descriptions))
    return tuple(laws[place] for place in places.tolist())


def _law(description: Any) -> Law:
    try:
        law = law_from_description(description)
    except (ArithmeticError, RecursionError) as error:
        raise damaged(f"the description of a distribution cannot be used ({error})") from None
    usable = math.isfinite(law.centre) and 0 < law.scale < math.inf
    require(usable, f"the description of {law.name} gives no finite, positive variance")
    return law


def level_prefix(number: int) -> str:
    return f"level{number}_"


def _read_layers(file: Container, mesh: Mesh, order: int, comm: Communicator) -> Layers:
    nodes = mesh.topology.nodes(order).count
    count = header_field(file.header, "indices", int)
    if file.version == 1:
        require(0 < count <= len(file.array("indices", "<i4", None, 3)) + 1, "indices has too few entries")
        positions = np.arange(count)
        return Layers(
            [Layer(mesh, positions, _own_modes(file, "modes", nodes, CyclicDistribution(comm, positions)))], [], comm
        )

    headers = header_field(file.header, "levels", list)
    levels = number_member(file, "index_levels", range(len(headers) + 1), count)
    require(len(unique(levels)) == len(headers) + 1, "a level has no index")
    layers = []
    for number, header in enumerate(headers):
        positions = np.flatnonzero(levels == number)
        layers.append(
            _coarse_layer(file, header, level_prefix(number), CyclicDistribution(comm, positions), mesh, order)
        )
    positions = np.flatnonzero(levels == len(headers))
    layers.append(Layer(mesh, positions, _own_modes(file, "modes", nodes, CyclicDistribution(comm, positions))))
    sizes = [len(layer.modes) for layer in layers]
    prolongations = [_prolongation(file, level_prefix(k), sizes[k + 1], sizes[k]) for k in range(len(headers))]
    return Layers(layers, prolongations, comm)


def _coarse_layer(
    file: Container, header: Any, prefix: str, cyclic: CyclicDistribution, finest: Mesh, order: int
) -> Layer:
    require(header is None or type(header) is dict, "its header has no valid 'levels'")
    mesh = None if header is None else read_coarse_mesh(file, header, prefix, finest)
    nodes = None if mesh is None else mesh.topology.nodes(order).count
    modes = _own_modes(file, f"{prefix}modes", nodes, cyclic)
    require(0 < len(modes) <= finest.topology.nodes(order).count, f"{prefix}modes has {len(modes)} nodes")
    return Layer(mesh, cyclic.positions, modes)


def _prolongation(file: Container, prefix: str, rows: int, width: int) -> _core.SparseMatrix:
    columns = number_member(file, f"{prefix}columns", range(width), None)
    starts = file.array(f"{prefix}starts", "<i8", rows + 1)
    spans_entries = starts[0] == 0 and starts[-1] == len(columns) and (starts[1:] >= starts[:-1]).all()
    require(spans_entries, f"{prefix}starts does not fit {prefix}columns")
    return _core.SparseMatrix(width, starts, columns, finite_member(file, f"{prefix}weights", len(columns)))


def _own_modes(file: Container, name: str, nodes: int | None, cyclic: CyclicDistribution) -> Floats:
    """The rank's own columns."""
    if cyclic.comm.is_serial:
        return finite_member(file, name, nodes, cyclic.count)
    return checked_finite(name, file.columns(name, cyclic.own, nodes, cyclic.count))
