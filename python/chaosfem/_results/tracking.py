"""Particles that follow the equilibrated flux, one for each sample of the parameters."""

from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .. import _core
from .._base.errors import InputError
from .._base.memory import require_memory
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.laws.law import Law
from .._chaos.polynomials import basis_values
from .._fields.flux_matrix import Scaling
from .._flux.equilibrated import equilibrate
from .._flux.flux_indices import FOR_PARTICLES
from .._flux.flux_space import FluxSpace
from .._galerkin.solved import Solved
from .._mesh.functions import SpatialFunction
from .._mesh.mesh import Mesh
from .expansion import draw_parameters
from .flux_parts import flux_parts
from .nodal import locate
from .solution import Solution
from .tracker import Tracker

_KEPT_PATHS = 100
"""More paths take memory, and crowd a picture."""
_WEIGHTS_AT_ONCE = 2**22
"""It trades memory for fewer calls of the core."""
_BYTES_PER_PARTICLE = 256
"""Besides its parameters."""


@dataclass(frozen=True, eq=False)
class Tracks:
    """Arrays have a row for each particle."""

    mesh: Mesh
    start: Floats
    parameters: Floats
    times: Floats
    """Infinite for a particle that never leaves."""
    ends: Floats
    """Where each particle leaves, or stalls."""
    paths: list[Floats]
    """Those of the first particles, as rows of points."""

    def quantiles(self, levels: list[float]) -> Floats:
        """Of the times. Each is one of them, since there is nothing between a finite and an infinite time."""
        return np.asarray(np.quantile(self.times, levels, method="inverted_cdf"))


@dataclass(frozen=True)
class _Part:
    """A part of T grad u, which is the scaling times a polynomial."""

    coefficients: Floats
    indices: IndexSet
    scaling: Scaling

    def weights(self, laws: tuple[Law, ...], standardised: Floats) -> Floats:
        """Of the modes in -T grad u, as a block with a row for each column of ξ."""
        slopes = self.scaling.slopes
        scales = np.exp(np.einsum("m,mn->n", slopes, standardised[: len(slopes)]))
        basis = basis_values(self.indices, laws, standardised[list(self.indices.degrees)])
        weights = _core.zeros(len(scales), self.coefficients.shape[1])
        weights[:, : len(self.indices)] = (-scales * basis).T
        return weights


_FLUXES: WeakKeyDictionary[Solution, list[_Part]] = WeakKeyDictionary()
"""A flux costs more than its particles, so it is kept as long as its solution."""


def track(solution: Solution, start: Floats, porosity: SpatialFunction, samples: int, seed: Any) -> Tracks:
    mesh = solution.mesh
    laws = solution.laws
    if start.shape != (mesh.dim,):
        raise InputError(f"start must be one point, of shape ({mesh.dim},), not {start.shape}")
    (cell,), (reference,) = locate(mesh, "start", start)
    require_memory(samples * (_BYTES_PER_PARTICLE + 24 * len(laws)), f"tracking {samples:,} particles")
    parameters = draw_parameters(laws, range(len(laws)), samples, solution.comm.common_seed(seed)).T
    tracker = Tracker(mesh, solution.order)
    pores = tracker.pores(porosity)
    solution.comm.require_same("the seed or the porosity", parameters, *map(np.asarray, pores))
    if solution not in _FLUXES:
        _FLUXES[solution] = _flux(solution.solved())
    parts = _FLUXES[solution]

    standardised = ((parameters - [law.centre for law in laws]) / [law.scale for law in laws]).T
    step = max(_WEIGHTS_AT_ONCE // sum(len(part.indices) for part in parts), _KEPT_PATHS)
    pieces = []
    for first in range(0, samples, step):
        flux = [(part.coefficients, part.weights(laws, standardised[:, first : first + step])) for part in parts]
        pieces.append(tracker.follow(flux, pores, cell, reference, 0 if first else _KEPT_PATHS))
    times = np.concatenate([piece.times for piece in pieces])
    ends = np.concatenate([piece.ends for piece in pieces])
    return Tracks(mesh, start, parameters, times, ends, pieces[0].paths)


def _flux(solved: Solved) -> list[_Part]:
    space = FluxSpace(solved.discretisation)
    weak_parts = flux_parts(solved, FOR_PARTICLES)
    # A particle may go anywhere, so every rank needs the whole flux.
    comm = solved.discretisation.comm
    parts = [
        _Part(comm.joined(equilibrate(space, weak).coefficients), weak.indices, weak.scaling) for weak in weak_parts
    ]
    if solved.rhs.is_at_rest:
        # Particles would follow the rounding errors.
        for part in parts:
            part.coefficients[:] = 0
    return parts
