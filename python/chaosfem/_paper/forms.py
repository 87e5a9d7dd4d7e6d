"""The paper's auxiliary forms B0 and B1, and the estimators that go with them."""

from .. import _core
from .._base.errors import InputError
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._estimators.estimators import DetailEstimator, EstimatorOptions
from .._estimators.norms import MeanNorm
from .._estimators.spatial import Bubbles, LocalProblems
from .._galerkin.discretisation import Discretisation
from .._galerkin.preconditioners import kronecker_whitening
from .._mesh.bores import Bore
from .._mesh.cell_types import QUAD
from .._terms.domains import Cells
from .hats import Hats, require_squares


class FormB0(MeanNorm):
    """∫ t_0 grad u · grad v, mode by mode, with tables that are accurate enough for the printed digits."""

    table_tolerance = 1e-10


class FormB1(FormB0):
    """B0 with the modes coupled by one matrix."""

    def transform(self, residual: Floats, indices: IndexSet) -> Floats:
        return _core.dense_product(residual, kronecker_whitening(self.discretisation, indices))


FORMS = {"B0": FormB0, "B1": FormB1}


def papers_estimator(form: str, as_published: bool) -> EstimatorOptions:
    """The paper defines its local problems on bilinear quadrilaterals. Other elements and terms get bubbles."""

    def norm(discretisation: Discretisation) -> MeanNorm:
        if as_published and not _is_plain(discretisation):
            raise InputError("as_published=True is defined only without anisotropy, wells, leakage or a random h")
        if as_published:
            require_squares(discretisation.mesh, discretisation.order)
        return FORMS[form](discretisation)

    def local_problems(discretisation: Discretisation) -> LocalProblems:
        if discretisation.mesh.kind is QUAD and discretisation.order == 1 and _is_plain(discretisation):
            return Hats(discretisation, as_published)
        return Bubbles(discretisation)

    return EstimatorOptions(DetailEstimator, norm, local_problems)


def _is_plain(discretisation: Discretisation) -> bool:
    """Whether the problem has a scalar T, no well, and no mass but deterministic ones on facets."""
    problem = discretisation.problem
    has_well = any(isinstance(term.domain, Bore) for term in problem.terms)
    has_other_mass = any(isinstance(term.domain, Cells) or term.coefficient.parameters for term in problem.masses)
    return not (problem.stiffness.directions or has_well or has_other_mass or problem.links)
