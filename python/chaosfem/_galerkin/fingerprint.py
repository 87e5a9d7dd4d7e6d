"""A few numbers that tell whether a stored solution belongs to a problem.

Saved files hold them, so the recipe is part of the file format.
"""

import numpy as np

from .._base.types import Floats, Ints
from .._fields.field_values import FieldValues
from .._mesh.functions import evaluate
from .._mesh.mesh import Mesh
from .._mesh.sites import Sites
from .problem import Diffusion

PARTS = ("coefficient", "source", "Dirichlet conditions", "Neumann conditions", "Robin conditions")


def _irregular(count: int, step: float) -> Floats:
    """Numbers in (0.5, 1.5) that no two problems would weigh alike by chance."""
    return 0.5 + (np.arange(1, count + 1) * step) % 1


def _digest(values: Floats, weights: Floats) -> Floats:
    return np.array([(values[: len(weights)] * weights).sum(), np.abs(values[: len(weights)] * weights).sum()])


def _inner_points(mesh: Mesh, vertices: Ints) -> Floats:
    """Off the centres, where a jump in the data is least likely to lie."""
    weights = _irregular(vertices.shape[1], 0.4142135623730951)
    return np.asarray(np.einsum("v,nva->na", weights / weights.sum(), mesh.points[vertices]))


def fingerprint(problem: Diffusion) -> Floats:
    """For each of `PARTS` and two values of the parameters: a weighted sum of the data, and its scale."""
    mesh, data, topology = problem.mesh, problem._data, problem.mesh._topology
    cells = Sites.at(mesh, _inner_points(mesh, mesh.cells), np.arange(len(mesh.cells)))
    weights = _irregular(len(mesh.cells), 0.6180339887498949)
    use_weights = _irregular(topology.facets.of_cells.size, 0.7548776662466927)
    result = np.zeros((len(PARTS), 2, 2))
    for trial, sign in enumerate((0.5, -0.3)):
        xi = sign * _irregular(len(problem._laws), 0.5698402909980532)
        own = sum(len(owner.laws) for owner in problem._coefficient._parameters)
        result[0, trial] = _digest(problem._coefficient._probe(cells, xi[:own]), weights)
        result[1, trial] = _digest(
            FieldValues("source", data.source, cells).at(xi[problem._numbers(data.source)]), weights
        )
        for part, conditions in enumerate((data.dirichlet, data.neumann, data.robin), start=2):
            for condition in conditions:
                facets = condition.facets
                sites = Sites.at(
                    mesh,
                    _inner_points(mesh, topology.facet_vertices(facets)),
                    topology.facets.sides(facets)[0],
                )
                values = FieldValues(condition.label, condition.value, sites).at(xi[problem._numbers(condition.value)])
                # Where a condition holds matters even if its value is zero.
                if condition.transfer is not None:
                    values = (values + sign) * evaluate(condition.label, condition.transfer, sites)
                elif part == 2:
                    values = values + sign * (np.abs(values).max() or 1)
                result[part, trial] += _digest(values, use_weights[topology.facets.uses[facets, 0]])
    return result


def first_difference(first: Floats, second: Floats) -> str | None:
    """The part in which two fingerprints differ by more than rounding."""
    differs = np.abs(first - second).max(axis=2) > 1e-10 * np.maximum(first[..., 1], second[..., 1])
    return PARTS[differs.any(axis=1).argmax()] if differs.any() else None


def refines(fine: Mesh, coarse: Mesh) -> bool:
    """Whether `fine` is `coarse` or a refinement of it, with the names that they share in the same places."""
    if fine._kind is not coarse._kind or not np.array_equal(fine.points[: len(coarse.points)], coarse.points):
        return False
    same = np.array_equal(fine.cells, coarse.cells)
    cells = np.arange(len(fine.cells)) if same else coarse._topology.locate(fine._topology.centres(fine.cells))[0]
    if (cells < 0).any() or not np.bincount(cells, minlength=len(coarse.cells)).all():
        return False
    return all(
        np.array_equal(fine._region_mask(name), coarse._region_mask(name)[cells])
        for name in fine.regions.keys() & coarse.regions.keys()
    ) and all(
        np.array_equal(
            np.intersect1d(fine.boundaries[name], np.arange(len(coarse.points))),
            np.unique(coarse.boundaries[name]),
        )
        for name in fine.boundaries.keys() & coarse.boundaries.keys()
    )
