"""From the members of a saved file to objects.

Checksums only show that a file is as its writer left it. The core trusts its input, so all that it relies
on is checked here.
"""

import math
from typing import Any

import numpy as np

from .. import _core
from .._adapt.history import Step
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._chaos.laws.lookup import law_from_description
from .._fem.degrees import checked_degree
from .._mesh.cell_types import CELL_TYPES
from .._mesh.mesh import Mesh
from .._mesh.orientation import orientations
from .._results.fluxes import Fluxes
from .._results.solution import Record, Solution, Stored
from .._terms import fingerprint
from .container import Container, damaged

# The columns of step_counts, whose last is the number of added indices, and of step_values.
STEP_COUNTS = ("cells", "indices", "detail", "dofs", "iterations")
STEP_VALUES = ("estimate", "spatial", "parametric", "tail", "energy", "seconds")

_MOST_PARAMETERS = 2**31 // (_core.MAX_DEGREE + 1)
# Three generations halve a cell, and cells measure between 1e-80 and 1e80.
_MOST_GENERATIONS = 2000


def read_solution(file: Container) -> Solution:
    mesh = _mesh(file)
    laws = _laws(file)
    record = _record(file, mesh)
    modes = _finite(file, "modes", mesh.topology.nodes(record.order).count, _field(file, "indices", int))
    (indices,) = _index_sets(file, "indices", [modes.shape[1]], len(laws))
    _require(len(indices) > 0 and indices.zero_position >= 0, "the zero index is missing")
    names = _field(file, "fluxes", list)
    known = all(isinstance(name, str) and name in mesh.boundaries for name in names)
    _require(known and len(set(names)) == len(names), "the fluxes are not those of its boundaries")
    count = _field(file, "flux_indices", int)
    _require(0 < count <= len(indices) + len(file.array("flux_indices", "<i4", None, 3)), "flux_indices is too short")
    (flux_indices,) = _index_sets(file, "flux_indices", [count], len(laws))
    _require(flux_indices.zero_position >= 0, "the zero index of the fluxes is missing")
    fluxes = Fluxes(flux_indices, dict(zip(names, _finite(file, "fluxes", len(names), count), strict=True)))
    stored = Stored(fluxes, _finite(file, "fingerprint", *fingerprint.SHAPE))
    return Solution(modes, indices, laws, record, stored)


def read_history(file: Container, terms: int) -> list[Step[IndexSet]]:
    counts = file.array("step_counts", "<i8", None, len(STEP_COUNTS) + 1)
    _require((counts >= 0).all(), "step_counts has a negative entry")
    values = file.array("step_values", "<f8", len(counts), len(STEP_VALUES))
    added = _index_sets(file, "step_added", counts[:, -1].tolist(), terms)
    return [
        Step(**dict(zip(STEP_COUNTS + STEP_VALUES, whole + real, strict=True)), added=indices)
        for whole, real, indices in zip(counts[:, :-1].tolist(), values.tolist(), added, strict=True)
    ]


def _require(holds: object, cause: str) -> None:
    if not holds:
        raise damaged(cause)


def _field(file: Container, name: str, kind: type) -> Any:
    _require(type(file.header.get(name)) is kind, f"its header has no valid {name!r}")
    return file.header[name]


def _finite(file: Container, name: str, *shape: int | None) -> Floats:
    values = file.array(name, "<f8", *shape)
    extremes = values.min(initial=0), values.max(initial=0)
    _require(np.isfinite(extremes).all(), f"{name} holds a value that is not finite")
    return values


def _numbers(file: Container, name: str, allowed: range, *shape: int | None) -> Ints:
    numbers = file.array(name, "<i4", *shape)
    _require(_within(numbers, allowed), f"{name} holds a number out of range")
    return numbers


def _within(numbers: Ints, allowed: range) -> bool:
    return not numbers.size or (int(numbers.min()) in allowed and int(numbers.max()) in allowed)


def _record(file: Container, mesh: Mesh) -> Record:
    order, quadrature, iterations = (_field(file, name, int) for name in ("order", "quadrature", "iterations"))
    energy = _field(file, "energy", float)
    _require(order in (1, 2), f"the order is {order}")
    _require(energy >= 0 and math.isfinite(energy * energy), f"the energy is {energy}")
    _require(iterations >= 0, "the number of iterations is negative")
    try:
        return Record(mesh, order, checked_degree(mesh, order, quadrature), energy, iterations)
    except InputError as error:
        raise damaged(str(error)) from None


def _mesh(file: Container) -> Mesh:
    cell_type = _field(file, "cell_type", str)
    _require(cell_type in CELL_TYPES, f"the cell type {cell_type[:40]!r} is unknown")
    kind = CELL_TYPES[cell_type]
    points = _finite(file, "points", None, kind.dim)
    cells = _numbers(file, "cells", range(len(points)), None, len(kind.corners))
    _require(len(cells), "the mesh has no cells")
    # Not the stricter test of users' meshes: refinement may go on to cells that it would call flat.
    _require(orientations(kind, points, cells).all(), "a cell is flat or tangled")
    parents = _numbers(file, "parents", range(-1, len(points)), len(points), None)
    _require(2 <= parents.shape[1] <= 2**kind.dim, f"points have {parents.shape[1]} parents")
    _check_ancestry(parents)

    regions = {name: rows.astype(np.intp) for name, rows in _named(file, "regions", len(cells)).items()}
    for name, rows in regions.items():
        _require((np.diff(rows) > 0).all(), f"the cells of the region {name!r} are not in rising order")
    boundaries = _named(file, "boundaries", len(points), len(kind.facets[0]))
    mesh = Mesh(kind, points, cells, regions, boundaries, parents)
    _require(mesh.topology.facets.uses[:, 2].max() <= 2, "more than two cells share a facet")
    for name, facets in mesh.topology.facets.named.items():
        distinct = (facets >= 0).all() and len(np.unique(facets)) == len(facets)
        _require(distinct, f"the boundary {name!r} has a row that is repeated or no facet")
    return mesh


def _named(file: Container, name: str, limit: int, *row_shape: int) -> dict[str, Ints]:
    sizes = _field(file, name, dict)
    valid = all(type(size) is int and 0 <= size < 2**31 for size in sizes.values())
    _require(valid, f"its header has no valid {name!r}")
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


def _laws(file: Container) -> tuple[Law, ...]:
    descriptions = _field(file, "distributions", list)
    places = _numbers(file, "parameters", range(len(descriptions)), None)
    _require(len(places) <= _MOST_PARAMETERS, "there are too many parameters")
    _require(len(np.unique(places)) == len(descriptions), "a distribution belongs to no parameter")
    try:
        laws = [law_from_description(description) for description in descriptions]
    except (ArithmeticError, RecursionError) as error:
        raise damaged(f"the description of a distribution cannot be used ({error})") from None
    for law in laws:
        usable = math.isfinite(law.centre) and 0 < law.scale < math.inf
        _require(usable, f"the description of {law.name} gives no finite, positive variance")
    return tuple(laws[place] for place in places.tolist())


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
