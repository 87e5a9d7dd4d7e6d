"""The flux of an ensemble's draws: at points, and as maps.

No flux is kept. Each call solves the batches again, and reads what it needs on the thread that solved the batch.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import cache
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from .. import _core
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .._fields.draws import LANES, REPLICATES, Batch, Design
from .._flux.equilibrated import functions_at
from .._lanes.flux import LaneFlux
from .._lanes.workers import in_order
from .._mesh.quadrature import Quadrature
from .._mesh.quadrature_points import CellRule
from .._results.ensemble import Ensemble
from .._results.flux_field import FluxMaps
from .._results.labels import of_flux
from .._results.nodal import locate
from .._results.plain_flux import SampledFlux
from .._results.quantities import SectionFlow
from .._results.sampled import NodalSampled, Resampled, Sampled, Variants, mean_size
from .._results.standard_errors import Moments
from .._results.transient import NO_PARTICLES
from .._results.values import Places

T = TypeVar("T")

_FLUXES: WeakKeyDictionary[Ensemble, LaneFlux] = WeakKeyDictionary()
"""The set-up costs as much as some batches, so it is kept as long as its ensemble."""


def flux_at(ensemble: Ensemble, points: Floats) -> Sampled:
    """-T grad u at one point, or at rows of points."""
    mesh = ensemble.mesh
    count = ensemble.count
    cells, reference = locate(mesh, "points", points)
    if ensemble.fineness:
        return _plain_flux_at(ensemble, points, cells, reference)
    flux = flux_of(ensemble)
    per_point = mesh.dim * (count + flux.element.size) + LANES * flux.element.size
    require_memory(8 * len(cells) * per_point, f"the flux of {count:,} draws at {len(cells):,} points")
    functions = -functions_at(mesh, flux.element, cells, reference)
    positions = mesh.topology.position[cells]

    def read(coefficients: Floats, batch: Batch) -> Floats:
        return np.moveaxis(functions @ coefficients[positions], -1, 0)[: batch.count]

    def draws_of(design: Design) -> Floats:
        draws = np.empty((count, len(cells), mesh.dim))
        with _batches(ensemble, design, count if len(cells) else 0, read) as batches:
            for number, values in enumerate(batches):
                draws[number * LANES : (number + 1) * LANES] = values
        return draws.reshape(count, *points.shape)

    draws = draws_of(ensemble.design)
    variants = _variants(ensemble, draws_of)
    size = mean_size(draws)
    if points.ndim == 1:
        return Sampled(draws, ensemble.design, variants, of_flux(points), size)
    return Sampled(draws, ensemble.design, variants, "the flux", size, Places(points, has_vectors=True))


def section_flow(ensemble: Ensemble, section: SectionFlow, label: str) -> Sampled:
    mesh = ensemble.mesh
    rule = section.rule(mesh, ensemble.order)
    if ensemble.fineness:
        draws, variants = _read_plainly(ensemble, lambda flux: flux.through(rule)[0], (), rule.normals.size)
        places = None if ensemble.times is None else ensemble.samples.places
        return Sampled(draws, ensemble.design, variants, label, mean_size(draws), places)
    cells, reference, normals, _ = rule
    weights = -np.einsum("na,naf->nf", normals, functions_at(mesh, flux_of(ensemble).element, cells, reference))
    positions = mesh.topology.position[cells]

    def read(coefficients: Floats, batch: Batch) -> Floats:
        return np.asarray(np.einsum("nf,nfl->l", weights, coefficients[positions])[: batch.count])

    def draws_of(design: Design) -> Floats:
        with _batches(ensemble, design, ensemble.count, read) as batches:
            return np.concatenate(list(batches))

    draws = draws_of(ensemble.design)
    return Sampled(draws, ensemble.design, _variants(ensemble, draws_of), label, mean_size(draws))


def flux_maps(ensemble: Ensemble) -> FluxMaps:
    """From the sums over the draws at the nodes and the centre of each cell."""
    if ensemble.fineness:
        return SampledFlux(ensemble.problem(), ensemble.nodal()).maps(ensemble.order)
    mesh = ensemble.mesh
    flux = flux_of(ensemble)
    points = np.vstack([mesh.kind.nodes(ensemble.order), mesh.kind.vertices.mean(axis=0)])
    rule = CellRule(mesh, Quadrature(points, np.ones(len(points))))
    functions = -flux.element.values(points).reshape(-1, flux.element.size)
    values_bytes = 8 * mesh.dim * rule.q_points.size
    require_memory(4 * REPLICATES * values_bytes, "the statistics of the flux in every cell")

    def read(coefficients: Floats, batch: Batch) -> Floats:
        values = _core.evaluate_flux(rule.core, 0, len(rule.batches), functions, coefficients.reshape(-1, LANES))
        return np.ascontiguousarray(values.T[: batch.count])

    with _batches(ensemble, ensemble.design, ensemble.count, read, 5 * LANES * values_bytes) as batches:
        moments = Moments(next(batches))
        for values in batches:
            moments.append(values)

    nodes = mesh.topology.nodes(ensemble.order)
    uses = np.maximum(np.bincount(nodes.of_cells.ravel(), minlength=nodes.count), 1)[:, None]
    at_nodes = np.zeros((2, nodes.count, mesh.dim))
    at_centres = np.empty((2, len(mesh.cells), mesh.dim))
    for number, statistic in enumerate((moments.mean(), np.sqrt(moments.variance()))):
        by_cell = rule.by_cell(statistic.reshape(mesh.dim, -1).T)[mesh.topology.position]
        np.add.at(at_nodes[number], nodes.of_cells, by_cell[:, :-1])
        at_centres[number] = by_cell[:, -1]
    return FluxMaps((at_nodes[0] / uses, at_nodes[1] / uses), (at_centres[0], at_centres[1]))


def _read_plainly(
    ensemble: Ensemble, read: Callable[[SampledFlux], Floats], shape: tuple[int, ...], work: int
) -> tuple[Floats, Callable[[Resampled], Floats] | None]:
    """The draws and their variants, of what `read` gives with the draws last. In time, none is solved again.

    `shape` is that of one draw at one time, for which `read` holds `work` values.
    """
    problem = ensemble.problem()
    fields = [ensemble.nodal()] if ensemble.times is None else ensemble.over_time().fields
    shape = (ensemble.count, *ensemble.samples.shape[:-1], *shape)
    require_memory(16 * max(math.prod(shape), work * ensemble.count), f"the flux of {ensemble.count:,} draws")

    def draws_of(inputs: Resampled) -> Floats:
        design = ensemble.design.resampling(inputs)
        variants = (NodalSampled(Sampled(field.variant(inputs), design), field.mesh, field.order) for field in fields)
        return np.moveaxis(np.stack([read(SampledFlux(problem, each)) for each in variants]), -1, 0).reshape(shape)

    return draws_of(frozenset()), draws_of if len(ensemble.tables) > 1 else None


def _plain_flux_at(ensemble: Ensemble, points: Floats, cells: Ints, reference: Floats) -> Sampled:
    draws, variants = _read_plainly(ensemble, lambda flux: flux.modes(cells, reference), points.shape, points.size)
    label = of_flux(points)
    places = Places(points, has_vectors=True) if points.ndim == 2 else None
    places = places if ensemble.times is None else ensemble.samples.places
    return Sampled(draws, ensemble.design, variants, label, mean_size(draws), places)


def flux_of(ensemble: Ensemble) -> LaneFlux:
    if ensemble.fineness:
        raise InputError(NO_PARTICLES)
    if ensemble not in _FLUXES:
        _FLUXES[ensemble] = LaneFlux(ensemble.problem(), ensemble.order)
    return _FLUXES[ensemble]


def _batches(
    ensemble: Ensemble, design: Design, count: int, read: Callable[[Floats, Batch], T], further_bytes: int = 0
) -> AbstractContextManager[Iterator[T]]:
    """What `read` makes of the coefficients of each batch, in the first `count` draws."""
    flux = flux_of(ensemble)
    kept = ensemble.tables[design.resampled].values if ensemble.outputs is None else None

    def work(number: int) -> T:
        batch = design.batch(number, count)
        values = None if kept is None else kept[batch.first : batch.first + batch.count]
        return read(flux.coefficients(batch, values), batch)

    return in_order(work, range(math.ceil(count / LANES)), flux.bytes_per_batch + further_bytes)


def _variants(ensemble: Ensemble, draws_of: Callable[[Design], Floats]) -> Variants | None:
    """After a run for Sobol indices. They are solved when they are first needed."""
    design = ensemble.design
    return cache(lambda inputs: draws_of(design.resampling(inputs))) if len(ensemble.tables) > 1 else None
