"""From the members of a saved file to a solution and its history. docs/files.md specifies the format.

Checksums only show that a file is as its writer left it. The core trusts its input, so all that it relies
on is checked here.
"""

import math
import re
import uuid
from collections.abc import Mapping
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
from .._mesh.cell_types import CELL_TYPES, CellType
from .._mesh.geometry import orientations
from .._mesh.mesh import Mesh
from .._results.fluxes import Fluxes
from .._results.inputs import CorrelatedNumber, Inputs, Owner, Units
from .._results.layers import Layer, Layers
from .._results.solution import Record, Solution, Stored
from .._terms import fingerprint
from .._terms.domains import Cells, Outlet
from .container import Container, damaged

# The columns of step_counts, whose last is the number of added indices, and of step_values.
STEP_COUNTS = ("cells", "indices", "detail", "dofs", "iterations", "unknowns")
STEP_VALUES = ("estimate", "spatial", "parametric", "tail", "energy", "seconds")
# Three generations halve a cell, and cells measure between 1e-80 and 1e80.
_MOST_GENERATIONS = 2000
_MOST_PARAMETERS = 2**31 // (_core.MAX_DEGREE + 1)


def read_solution(file: Container, comm: Communicator) -> Solution:
    mesh = _read_mesh(file)
    inputs = _read_inputs(file)
    record = _record(file, mesh)
    layers = _read_layers(file, mesh, record.order, comm)
    (indices,) = _index_sets(file, "indices", [layers.index_count], len(inputs.laws))
    _require(len(indices) > 0 and indices.zero_position >= 0, "the zero index is missing")
    _require(indices.zero_position in layers.finest.positions, "the zero index is not on the finest level")
    outlets = [_outlet(entry, mesh) for entry in _field(file.header, "fluxes", list)]
    _require(len(set(outlets)) == len(outlets), "the fluxes are not those of its boundaries")
    count = _field(file.header, "flux_indices", int)
    _require(0 < count <= len(indices) + len(file.array("flux_indices", "<i4", None, 3)), "flux_indices is too short")
    (flux_indices,) = _index_sets(file, "flux_indices", [count], len(inputs.laws))
    _require(flux_indices.zero_position >= 0, "the zero index of the fluxes is missing")
    fluxes = Fluxes(flux_indices, dict(zip(outlets, _finite(file, "fluxes", len(outlets), count), strict=True)))
    stored = Stored(inputs, _finite(file, "fingerprint", *fingerprint.SHAPE))
    return Solution(layers, indices, record, stored, fluxes)


def outlet_entry(outlet: Outlet) -> object:
    return outlet if isinstance(outlet, str) else {"leakage": next(iter(outlet.regions), None)}


def _outlet(entry: object, mesh: Mesh) -> Outlet:
    for cells in (Cells(), *(Cells((region,)) for region in mesh.regions)):
        if entry == outlet_entry(cells):
            return cells
    _require(isinstance(entry, str) and entry in mesh.boundaries, "the fluxes are not those of its boundaries")
    return str(entry)


def read_history(file: Container, terms: int) -> list[Step[IndexSet]]:
    counts = _step_counts(file)
    _require((counts >= 0).all(), "step_counts has a negative entry")
    values = file.array("step_values", "<f8", len(counts), len(STEP_VALUES))
    added = _index_sets(file, "step_added", counts[:, -1].tolist(), terms)
    return [
        Step(**dict(zip(STEP_COUNTS + STEP_VALUES, whole + real, strict=True)), added=indices)
        for whole, real, indices in zip(counts[:, :-1].tolist(), values.tolist(), added, strict=True)
    ]


def _step_counts(file: Container) -> Ints:
    if file.version > 1:
        return file.array("step_counts", "<i8", None, len(STEP_COUNTS) + 1)
    # With one level, the unknowns are the dofs.
    counts = file.array("step_counts", "<i8", None, len(STEP_COUNTS))
    return np.insert(counts, STEP_COUNTS.index("unknowns"), counts[:, STEP_COUNTS.index("dofs")], axis=1)


def _record(file: Container, mesh: Mesh) -> Record:
    order, quadrature, iterations = (_field(file.header, name, int) for name in ("order", "quadrature", "iterations"))
    energy = _field(file.header, "energy", float)
    _require(order in (1, 2), f"the order is {order}")
    _require(energy >= 0 and math.isfinite(energy * energy), f"the energy is {energy}")
    _require(iterations >= 0, "the number of iterations is negative")
    try:
        return Record(mesh, order, checked_degree(mesh, order, quadrature), energy, iterations)
    except InputError as error:
        raise damaged(str(error)) from None


def _index_sets(file: Container, name: str, sizes: list[int], terms: int) -> list[IndexSet]:
    members, parameters, degrees = file.array(name, "<i4", None, 3).astype(np.int64).T
    # Only the zero index has no entry.
    _require(sum(sizes) <= len(members) + len(sizes), f"{name} has too few entries")
    ranges = (
        (members, range(sum(sizes))),
        (parameters, range(terms)),
        (degrees, range(1, _core.MAX_DEGREE + 1)),
    )
    _require(all(_within(*pair) for pair in ranges), f"{name} holds a number out of range")
    _require((np.diff(members * terms + parameters) > 0).all(), f"the entries of {name} are not in rising order")
    require_memory(8 * sum(sizes) * int(np.bincount(members).max(initial=0)), f"loading {name}")
    sets = []
    first = 0
    for size in sizes:
        own = slice(*np.searchsorted(members, [first, first + size]))
        indices = IndexSet.from_entries(size, terms, members[own] - first, parameters[own], degrees[own])
        _require(indices.first_repeat() is None, f"{name} has a repeated index")
        sets.append(indices)
        first += size
    return sets


def _read_mesh(file: Container) -> Mesh:
    """The finest mesh."""
    cell_type = _field(file.header, "cell_type", str)
    _require(cell_type in CELL_TYPES, f"the cell type {cell_type[:40]!r} is unknown")
    kind = CELL_TYPES[cell_type]
    points = _finite(file, "points", None, kind.dim)
    parents = _numbers(file, "parents", range(-1, len(points)), len(points), None)
    _require(2 <= parents.shape[1] <= 2**kind.dim, f"points have {parents.shape[1]} parents")
    _check_ancestry(parents)
    return _mesh(file, file.header, "", kind, points, parents)


def _read_coarse_mesh(file: Container, header: Mapping[str, Any], prefix: str, finest: Mesh) -> Mesh:
    """The mesh of a coarse level. Its points are the first ones of the finest mesh."""
    count = _field(header, "points", int)
    _require(0 < count <= len(finest.points), f"{prefix}cells has {count} points")
    parents = finest.parents[:count]
    _require(_within(parents, range(-1, count)), f"{prefix}cells has a point without its parents")
    mesh = _mesh(file, header, prefix, finest.kind, finest.points[:count], parents)
    has_names = mesh.regions.keys() == finest.regions.keys() and mesh.boundaries.keys() == finest.boundaries.keys()
    _require(has_names, f"{prefix}cells lacks the names of the finest mesh")
    return mesh


def _mesh(
    file: Container, header: Mapping[str, Any], prefix: str, kind: CellType, points: Floats, parents: Ints
) -> Mesh:
    cells = _numbers(file, f"{prefix}cells", range(len(points)), None, len(kind.corners))
    _require(len(cells), "the mesh has no cells")
    # Not the stricter test of users' meshes: refinement may go on to cells that it would call flat.
    _require(orientations(kind, points, cells).all(), "a cell is flat or tangled")

    regions = _named(file, f"{prefix}regions", _sizes(file, header, "regions"), len(cells))
    for name, rows in regions.items():
        _require((np.diff(rows) > 0).all(), f"the cells of the region {name!r} are not in rising order")
    sizes = _sizes(file, header, "boundaries")
    boundaries = _named(file, f"{prefix}boundaries", sizes, len(points), len(kind.facets[0]))
    mesh = Mesh(
        kind, points, cells, {name: rows.astype(np.intp) for name, rows in regions.items()}, boundaries, parents
    )
    _require(mesh.topology.facets.uses[:, 2].max() <= 2, "more than two cells share a facet")
    for name, facets in mesh.topology.facets.named.items():
        distinct = (facets >= 0).all() and len(unique(facets)) == len(facets)
        _require(distinct, f"the boundary {name!r} has a row that is repeated or no facet")
    return mesh


def _sizes(file: Container, header: Mapping[str, Any], key: str) -> dict[str, int]:
    """The names in the order of their rows. Version 1 holds them as the keys of an object."""
    pairs = (
        [list(pair) for pair in _field(header, key, dict).items()] if file.version == 1 else _field(header, key, list)
    )
    are_pairs = all(type(pair) is list and [type(entry) for entry in pair] == [str, int] for pair in pairs)
    _require(are_pairs and all(0 <= size < 2**31 for _, size in pairs), f"its header has no valid {key!r}")
    _require(len(dict(pairs)) == len(pairs), f"its header repeats a name in {key!r}")
    return dict(pairs)


def _named(file: Container, name: str, sizes: dict[str, int], limit: int, *row_shape: int) -> dict[str, Ints]:
    rows = _numbers(file, name, range(limit), sum(sizes.values()), *row_shape)
    return dict(zip(sizes, np.split(rows, np.cumsum(list(sizes.values()), dtype=int)), strict=False))


def _check_ancestry(parents: Ints) -> None:
    """Parents must be older than their children. Numbers do not tell: a grid's run along its rows."""
    _require(not ((parents[:, :-1] < 0) & (parents[:, 1:] >= 0)).any(), "a point's parents have a gap")
    # The last entry answers for the padding, -1.
    dated = np.append(parents[:, 0] < 0, True)
    waiting = np.flatnonzero(~dated)
    for _ in range(_MOST_GENERATIONS):
        rows = parents.take(waiting, axis=0)
        ready = np.ones(len(waiting), bool)
        for column in rows.T:
            ready &= dated[column]
        if not ready.any():
            break
        dated[waiting[ready]] = True
        waiting = waiting[~ready]
    _require(not len(waiting), "a point is its own ancestor, or has too many generations of them")


def _read_inputs(file: Container) -> Inputs:
    laws = _laws(file)
    if file.version == 1 or "fields" not in file.header:
        return Inputs.unknown(laws)
    owners = tuple(map(_owner, _field(file.header, "fields", list)))
    inputs = Inputs(laws, owners)
    _require(len(inputs.names) == len(laws), f"its fields name {len(inputs.names)} parameters, not {len(laws)}")
    names = [owner.name for owner in owners if owner.name is not None]
    _require(len(set(names)) == len(names), "two of its fields have the same name")
    _require(len({owner.token for owner in owners}) == len(owners), "two of its fields have the same id")
    return inputs


def _owner(entry: Any) -> Owner:
    _require(type(entry) is dict, "its header has no valid 'fields'")
    name = entry.get("name", "")
    token = entry.get("id")
    names = entry.get("parameters")
    _require(name is None or _is_name(name), "one of its fields has no valid name")
    _require(type(token) is str and re.fullmatch("[0-9a-f]{32}", token), "one of its fields has no valid id")
    are_names = type(names) is list and len(names) > 0 and all(map(_is_name, names))
    _require(are_names, "one of its fields has no valid names of parameters")
    return Owner.arriving(uuid.UUID(token), name, tuple(names), units=_units(entry, len(names)))


def _units(entry: dict[str, Any], count: int) -> Units | None:
    if "logarithm" not in entry:
        return None
    members = _field(entry, "members", list) if "members" in entry else []
    return Units(_field(entry, "logarithm", bool), tuple(_member(member, count) for member in members))


def _member(entry: Any, count: int) -> CorrelatedNumber:
    _require(type(entry) is dict, "its header has no valid 'members'")
    name = entry.get("name", "")
    _require(name is None or _is_name(name), "one of its correlated numbers has no valid name")
    loadings = _field(entry, "loadings", list)
    are_valid = len(loadings) == count and all(type(value) in (int, float) and abs(value) <= 1 for value in loadings)
    _require(are_valid, "one of its correlated numbers has no valid loadings")
    law = _law(_field(entry, "distribution", dict))
    return CorrelatedNumber(name, law, _field(entry, "logarithm", bool), tuple(loadings))


def _is_name(value: Any) -> bool:
    return type(value) is str and bool(value.strip())


def _laws(file: Container) -> tuple[Law, ...]:
    descriptions = _field(file.header, "distributions", list)
    places = _numbers(file, "parameters", range(len(descriptions)), None)
    _require(len(places) <= _MOST_PARAMETERS, "there are too many parameters")
    _require(len(unique(places)) == len(descriptions), "a distribution belongs to no parameter")
    laws = list(map(_law, descriptions))
    return tuple(laws[place] for place in places.tolist())


def _law(description: Any) -> Law:
    try:
        law = law_from_description(description)
    except (ArithmeticError, RecursionError) as error:
        raise damaged(f"the description of a distribution cannot be used ({error})") from None
    usable = math.isfinite(law.centre) and 0 < law.scale < math.inf
    _require(usable, f"the description of {law.name} gives no finite, positive variance")
    return law


def level_prefix(number: int) -> str:
    return f"level{number}_"


def _read_layers(file: Container, mesh: Mesh, order: int, comm: Communicator) -> Layers:
    nodes = mesh.topology.nodes(order).count
    count = _field(file.header, "indices", int)
    if file.version == 1:
        _require(0 < count <= len(file.array("indices", "<i4", None, 3)) + 1, "indices has too few entries")
        positions = np.arange(count)
        return Layers(
            [Layer(mesh, positions, _own_modes(file, "modes", nodes, CyclicDistribution(comm, positions)))], [], comm
        )

    headers = _field(file.header, "levels", list)
    levels = _numbers(file, "index_levels", range(len(headers) + 1), count)
    _require(len(unique(levels)) == len(headers) + 1, "a level has no index")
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
    _require(header is None or type(header) is dict, "its header has no valid 'levels'")
    mesh = None if header is None else _read_coarse_mesh(file, header, prefix, finest)
    nodes = None if mesh is None else mesh.topology.nodes(order).count
    modes = _own_modes(file, f"{prefix}modes", nodes, cyclic)
    _require(0 < len(modes) <= finest.topology.nodes(order).count, f"{prefix}modes has {len(modes)} nodes")
    return Layer(mesh, cyclic.positions, modes)


def _prolongation(file: Container, prefix: str, rows: int, width: int) -> _core.SparseMatrix:
    columns = _numbers(file, f"{prefix}columns", range(width), None)
    starts = file.array(f"{prefix}starts", "<i8", rows + 1)
    spans_entries = starts[0] == 0 and starts[-1] == len(columns) and (starts[1:] >= starts[:-1]).all()
    _require(spans_entries, f"{prefix}starts does not fit {prefix}columns")
    return _core.SparseMatrix(width, starts, columns, _finite(file, f"{prefix}weights", len(columns)))


def _require(holds: object, cause: str) -> None:
    if not holds:
        raise damaged(cause)


def _field(header: Mapping[str, Any], name: str, kind: type) -> Any:
    _require(type(header.get(name)) is kind, f"its header has no valid {name!r}")
    return header[name]


def _finite(file: Container, name: str, *shape: int | None) -> Floats:
    return _checked_finite(name, file.array(name, "<f8", *shape))


def _own_modes(file: Container, name: str, nodes: int | None, cyclic: CyclicDistribution) -> Floats:
    """The rank's own columns."""
    if cyclic.comm.is_serial:
        return _finite(file, name, nodes, cyclic.count)
    return _checked_finite(name, file.columns(name, cyclic.own, nodes, cyclic.count))


def _checked_finite(name: str, values: Floats) -> Floats:
    extremes = values.min(initial=0), values.max(initial=0)
    _require(np.isfinite(extremes).all(), f"{name} holds a value that is not finite")
    return values


def _numbers(file: Container, name: str, allowed: range, *shape: int | None) -> Ints:
    found = file.array(name, "<i4", *shape)
    _require(_within(found, allowed), f"{name} holds a number out of range")
    return found


def _within(values: Ints, allowed: range) -> bool:
    return not values.size or (int(values.min()) in allowed and int(values.max()) in allowed)
