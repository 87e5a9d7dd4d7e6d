"""A problem: a list of terms on a mesh."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from .._base.checks import point_text
from .._base.errors import InputError
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._fields.exponential_data import LACKING
from .._fields.parameters import Numbering, Parameters, distinct
from .._fields.realisation import Realisation
from .._mesh.mesh import Mesh
from .._mesh.sites import probe_sites
from .columns import Columns, Datum
from .diffusion import Diffusion
from .outlets import Outlet
from .term import Term

AnyTerm = TypeVar("AnyTerm", bound=Term)

_CHECKED_CELLS = 256
"""Posing a problem looks at the data in so many cells. A solve checks all of its sites."""


class Problem:
    """The parameters of the left side come first, and then those of the data, each in the order of the terms.

    Every random coefficient is given all of the first, so that they share one numbering.
    """

    def __init__(self, mesh: Mesh, diffusion: Diffusion, others: Sequence[Term]) -> None:
        self.mesh = mesh
        left = distinct(owner for term in (diffusion, *others) for owner in term.form_parameters())
        self.diffusion = _among(diffusion, left)
        self._others = tuple(_among(term, left) for term in others)
        self.numbering = Numbering(
            [*left, *(owner for term in others for data in term.data() for owner in data.parameters)]
        )
        self.laws = self.numbering.laws

    def __reduce__(self) -> tuple[Any, ...]:
        return Problem, (self.mesh, self.diffusion, self._others)

    def on(self, mesh: Mesh) -> Problem:
        """The same terms on another mesh of the domain, unchecked."""
        return Problem(mesh, self.diffusion, self._others)

    def at(self, y: Floats) -> Problem:
        """The problem without randomness at one value of the parameters, unchecked."""
        realisation = self.realisation(y)
        return Problem(self.mesh, self.diffusion.at(realisation), [term.at(realisation) for term in self._others])

    def realisation(self, y: Floats) -> Realisation:
        return Realisation(self.numbering, (y - [law.centre for law in self.laws]) / [law.scale for law in self.laws])

    @cached_property
    def terms(self) -> list[Term]:
        """Those that hold somewhere on the mesh. The first is `diffusion`."""
        return [self.diffusion, *self._holding(self._others)]

    def dual_data(self, outlet: Outlet | None = None) -> list[Term]:
        """As `Term.dual_data`, for the whole problem."""
        return self._holding(dual for term in self.terms for dual in term.dual_data(outlet))

    def data_indices(self, terms: Sequence[Term], rtol: float) -> IndexSet:
        """Those that the random part of these terms' data needs for a relative error, term by term."""
        count = len(self.laws)
        indices = IndexSet.zero(count).emptied()
        for term in terms:
            for data in term.data():
                indices |= IndexSet.units(np.unique(self.numbering.numbers(data.parameters)), count)
        return indices | self.columns(terms, aim=rtol**2).indices.take(slice(1, None))

    def columns(self, terms: Iterable[Term], around: IndexSet | None = None, aim: float = LACKING) -> Columns:
        """Of the data of these terms."""
        data = [Datum(term.label, own, partial(term.data_sites, self.mesh)) for term in terms for own in term.data()]
        return Columns(self.numbering, data, around, aim)

    def check(self) -> None:
        """Raise or warn of what can be seen without a solve."""
        self.numbering.check_names()
        self._check_overlaps()
        self._check_leaks()
        check_anchored(self.mesh, [term.anchored_facets(self.mesh) for term in self.terms])
        sites = probe_sites(self.mesh, _CHECKED_CELLS)
        for term in self.terms:
            term.check(sites)

    def _holding(self, terms: Iterable[Term]) -> list[Term]:
        return [term for term in terms if not term.is_void(self.mesh)]

    def _check_overlaps(self) -> None:
        topology = self.mesh.topology
        owners = np.full(len(topology.facets.uses), -1, np.int32)
        for number, term in enumerate(self.terms):
            facets = term.facets(self.mesh)
            taken = facets[owners[facets] >= 0]
            if taken.size:
                centre = topology.centres(topology.facet_vertices(taken[:1]))[0]
                earlier = self.terms[owners[taken[0]]]
                raise InputError(
                    f"two conditions hold on the facet at {point_text(centre)}: {earlier.label} and {term.label}"
                )
            owners[facets] = number

    def _check_leaks(self) -> None:
        owners = np.full(len(self.mesh.cells), -1, np.int32)
        for number, term in enumerate(self.terms):
            cells = term.leaky_cells(self.mesh)
            taken = cells[owners[cells] >= 0]
            if taken.size:
                raise InputError(
                    f"cell {taken[0]} has two leakages: {self.terms[owners[taken[0]]].label} and {term.label}"
                )
            owners[cells] = number


def _among(term: AnyTerm, owners: tuple[Parameters, ...]) -> AnyTerm:
    tokens = [owner.token for owner in term.form_parameters()]
    return term if tokens == [owner.token for owner in owners] else term.among(owners)


def check_anchored(mesh: Mesh, anchors: list[Ints]) -> None:
    """Each connected part needs one of these facets, or its solution is only known up to a constant."""
    topology = mesh.topology
    is_anchored = np.zeros(len(topology.parts), bool)
    for facets in anchors:
        is_anchored[topology.parts[facets]] = True
    cell_parts = topology.parts[topology.facets.of_cells[:, 0]]
    loose_cells = np.flatnonzero(~is_anchored[cell_parts])
    if loose_cells.size:
        centre = topology.centres(mesh.cells[loose_cells[:1]])[0]
        raise InputError(
            f"the part of the mesh with cell {loose_cells[0]}, near {point_text(centre)}, has "
            "no Dirichlet condition and no Robin condition with h > 0, nor any leakage, so its solution is not unique"
        )
