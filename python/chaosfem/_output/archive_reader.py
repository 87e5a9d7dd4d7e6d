"""From the members of a saved file to objects.

Checksums only show that a file is as its writer left it. The core trusts its input, so all that it relies
on is checked here.
"""

import math

import numpy as np

from .. import _core
from .._adapt.history import Step
from .._base.communicator import Communicator
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.types import Ints
from .._chaos.indices import IndexSet
from .._fem.degrees import checked_degree
from .._mesh.mesh import Mesh
from .._results.fluxes import Fluxes
from .._results.solution import Record, Solution, Stored
from .._terms import fingerprint
from .._terms.domains import Cells, Outlet
from .container import Container, damaged
from .input_reader import read_inputs
from .level_reader import read_layers
from .members import field, finite, require, within
from .mesh_reader import read_mesh

# The columns of step_counts, whose last is the number of added indices, and of step_values.
STEP_COUNTS = ("cells", "indices", "detail", "dofs", "iterations", "unknowns")
STEP_VALUES = ("estimate", "spatial", "parametric", "tail", "energy", "seconds")


def read_solution(file: Container, comm: Communicator) -> Solution:
    mesh = read_mesh(file)
    inputs = read_inputs(file)
    record = _record(file, mesh)
    layers = read_layers(file, mesh, record.order, comm)
    (indices,) = _index_sets(file, "indices", [layers.index_count], len(inputs.laws))
    require(len(indices) > 0 and indices.zero_position >= 0, "the zero index is missing")
    require(indices.zero_position in layers.finest.positions, "the zero index is not on the finest level")
    outlets = [_outlet(entry, mesh) for entry in field(file.header, "fluxes", list)]
    require(len(set(outlets)) == len(outlets), "the fluxes are not those of its boundaries")
    count = field(file.header, "flux_indices", int)
    require(0 < count <= len(indices) + len(file.array("flux_indices", "<i4", None, 3)), "flux_indices is too short")
    (flux_indices,) = _index_sets(file, "flux_indices", [count], len(inputs.laws))
    require(flux_indices.zero_position >= 0, "the zero index of the fluxes is missing")
    fluxes = Fluxes(flux_indices, dict(zip(outlets, finite(file, "fluxes", len(outlets), count), strict=True)))
    stored = Stored(inputs, finite(file, "fingerprint", *fingerprint.SHAPE))
    return Solution(layers, indices, record, stored, fluxes)


def outlet_entry(outlet: Outlet) -> object:
    return outlet if isinstance(outlet, str) else {"leakage": next(iter(outlet.regions), None)}


def _outlet(entry: object, mesh: Mesh) -> Outlet:
    for cells in (Cells(), *(Cells((region,)) for region in mesh.regions)):
        if entry == outlet_entry(cells):
            return cells
    require(isinstance(entry, str) and entry in mesh.boundaries, "the fluxes are not those of its boundaries")
    return str(entry)


def read_history(file: Container, terms: int) -> list[Step[IndexSet]]:
    counts = _step_counts(file)
    require((counts >= 0).all(), "step_counts has a negative entry")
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
    order, quadrature, iterations = (field(file.header, name, int) for name in ("order", "quadrature", "iterations"))
    energy = field(file.header, "energy", float)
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
    require(all(within(*pair) for pair in ranges), f"{name} holds a number out of range")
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
