"""What the solver, the estimators and the results ask of a term of the weak form B(u, v) = F(v).

A `Term` is posed by names and fields, so it holds on every mesh of the domain. On given elements it yields a
`Form`, which is its part of B, and a `Load`, which is its part of F. It may have either, or both.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from .._base.types import Bools, Floats, Ints
from .._chaos.indices import IndexSet
from .._fem.elements import Elements, Tests
from .._fem.layout import LinearMap
from .._fields.affine import Field
from .._fields.parameters import Parameters
from .._fields.realisation import Realisation
from .._fields.scaling import Scaling
from .._mesh.mesh import Mesh
from .._mesh.sites import FacetRule, Sites
from .centres import CellSample, CentreError
from .columns import Columns
from .probe import Probe

Product = Callable[[Floats, Floats, bool], None]
"""Like a `LinearMap`, but if the third argument is true, the image is added to the output."""

NO_FACETS: Ints = np.empty(0, int)

WEIGHT_TOLERANCE = 1e-3
"""The accuracy of the coefficient's tables where they only weight or precondition."""


class FacetFlows(NamedTuple):
    """What leaves the domain through some facets: an array (facets, modes)."""

    facets: Ints
    flows: Floats


@dataclass(frozen=True)
class Exchange:
    """A flow into the domain through some facets, in proportion to how far u lies below a level."""

    place: FacetRule | None
    """None on a network, where each node stands for a facet with one point."""
    weights: Floats
    """The factor of proportion times the measure, as (facets, points)."""
    drops: Floats
    """The level less u, as (facets, points, padded modes)."""

    @property
    def rule(self) -> FacetRule:
        assert self.place is not None
        return self.place

    @property
    def is_open(self) -> Bools:
        """The facets that let a flow through at all of their points."""
        return np.asarray((self.weights > 0).all(axis=1))

    def rows(self) -> Floats:
        """The drops as a block."""
        return self.drops.reshape(self.weights.size, -1)

    def energies(self) -> Floats:
        """By mode."""
        return np.asarray(np.einsum("fq,fqk,fqk->k", self.weights, self.drops, self.drops))


class Form(ABC):
    """A term's part of B(u, v), with u in the space of its elements.

    G stands for the term's coefficient as a matrix on modes, and t_0 for its mean. Input blocks may stop short
    of the fixed nodes, which then count as zero. Output blocks may stop short too.
    """

    @abstractmethod
    def product(self, tests: Tests, rows: IndexSet, columns: IndexSet, tolerance: float) -> Product:
        """From u on the indices `columns` to B(u, v), for v in `tests` on the indices `rows`."""

    @abstractmethod
    def operator(self, indices: IndexSet, tolerance: float) -> Product:
        """The product within the space and one index set, prepared for many uses."""

    @abstractmethod
    def mean_product(self, indices: IndexSet) -> Product:
        """The product with t_0 in place of G."""

    @abstractmethod
    def flux_product(self, tests: Tests, indices: IndexSet, scaling: Scaling) -> Product:
        """The product with the inverse of E[s² p_α p_β / coefficient] in place of G. Only asked if T is exp(a)."""

    @abstractmethod
    def inverse_flux_product(self, indices: IndexSet, scaling: Scaling) -> Product:
        """The product with about t_0² times that matrix itself."""

    @abstractmethod
    def complementary_product(self, indices: IndexSet) -> Product:
        """The product with about t_0² G⁻¹ in place of G. It is the energy of the flux that t_0 gives."""

    @abstractmethod
    def complementary_squares(self, block: Floats, indices: IndexSet) -> Floats:
        """The energy of a block in `complementary_product`, split among its modes."""

    @abstractmethod
    def add_mean_matrix(self, values: Floats) -> None:
        """Add the matrix of `mean_product` to the values of a matrix with the space's pattern."""

    def image_of_one(self) -> Floats | None:
        """B(1, φ_i) for every node, or None if constants have no energy in this form."""
        return None

    def add_facet_diagonal(self, tests: Tests, diagonal: Floats) -> None:  # noqa: B027
        """Add what integrals over facets give to B(v, v), for each of the test functions."""

    def exchanges(self, block: Floats, indices: IndexSet, loads: Sequence[Load], columns: Columns) -> list[Exchange]:
        """What this form draws through facets. The levels come from the loads, and are zero where those have none."""
        return []

    def anchored_facets(self) -> Ints:
        """The facets at which this form ties u to a level."""
        return NO_FACETS


class Load(ABC):
    """A term's part of F(v). The data is affine in its parameters, so it has few modes: its `Columns`."""

    on_facets: ClassVar[bool] = False
    is_supply: bool = True
    """Whether the load prescribes a flow, as against a level."""

    @abstractmethod
    def add_to(self, vector: Floats, tests: Tests) -> None:
        """Add F(v) to an array (test functions, columns)."""

    def outflows(self) -> list[FacetFlows]:
        """This load's part of the flow out of the domain, by columns."""
        return []

    def inflows(self) -> list[tuple[FacetRule, Floats]]:
        """The flow that it prescribes through facets, times the measure, as (facets, points, columns)."""
        return []

    def densities(self, sites: Sites) -> Iterator[tuple[int, Floats]]:
        """Yield each column of the flow that it prescribes within cells, with its values."""
        yield from ()

    def level_pull(self) -> float:
        """The mean of B(level, 1), if this load comes from a level that the term draws u towards."""
        return 0.0


class Term(ABC):
    """One piece of a problem: of its equation, or of its boundary conditions."""

    title: ClassVar[str]
    """What messages call the terms of this kind."""
    label: str
    """How the user gave this one, such as "neumann['top']"."""

    def data(self) -> list[Field]:
        """The fields that drive the solution through this term."""
        return []

    def parameters(self) -> list[Parameters]:
        return [owner for field in self.data() for owner in field.parameters]

    def facets(self, mesh: Mesh) -> Ints:
        """Where this term is the boundary condition. No other term may claim these facets."""
        return NO_FACETS

    def anchored_facets(self, mesh: Mesh) -> Ints:
        """Where this term may tie u to a level."""
        return NO_FACETS

    def is_void(self, mesh: Mesh) -> bool:
        """Whether the term holds nowhere on this mesh."""
        return False

    def check(self, sites: Sites) -> None:  # noqa: B027
        """Raise or warn of what a few sites show, when a problem is posed."""

    def centre_error(self, cells: CellSample) -> CentreError:
        """What one point in the centre of each simplex would miss of this term."""
        return CentreError(0.0, 0.0)

    def form(self, elements: Elements) -> Form | None:
        return None

    def load(self, elements: Elements, columns: Columns) -> Load | None:
        return None

    def dual_data(self, outlet: str | None) -> list[Term]:
        """The terms that drive a dual solution which is one on the boundary `outlet`, and zero on all others."""
        return []

    @abstractmethod
    def at(self, realisation: Realisation) -> Term:
        """The same term without randomness."""

    @abstractmethod
    def digest(self, probe: Probe) -> Floats:
        """The term's share of the fingerprint of its problem."""


def summed(products: Sequence[Product]) -> LinearMap:
    """The sum of the products, without a pass to clear the output."""
    first, *others = products

    def apply(block: Floats, output: Floats) -> None:
        first(block, output, False)
        for product in others:
            product(block, output, True)

    return apply
