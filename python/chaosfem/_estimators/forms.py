"""The auxiliary bilinear forms in which residuals are measured: B0, B1 and the pointwise form."""

from .. import _core
from .._base.checks import one_of
from .._base.types import Floats
from .._chaos.indices import IndexSet
from .._chaos.tilt import WHITEN
from .._fields.coefficient import CoefficientValues
from .._galerkin.discretisation import Discretisation
from .._galerkin.preconditioners import WEIGHT_TOLERANCE, kronecker_whitening, require_log_form


class MeanForm:
    """The paper's B0: ∫ t_0 grad u · grad v, mode by mode."""

    is_papers = True
    verifies = False
    """Whether, at extreme contrast, the parametric error is solved for with T itself."""
    table_tolerance = 1e-10
    solver_rtol = 3e-4
    """Indicators are energies, whose error is the square of the solver's."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.discretisation = discretisation

    def transform(self, residual: Floats, indices: IndexSet) -> Floats:
        """Mix the modes of a residual alike at all nodes, before any solve."""
        return residual

    def weighting(self, coefficient: CoefficientValues, indices: IndexSet) -> _core.Multiplier:
        """Mix the modes site by site, such that their squares add up."""
        return coefficient.identity(indices)

    def index_squares(self, residual: Floats, solution: Floats, detail: IndexSet) -> Floats:
        """The squared indicators, from a residual and its solve with K_0."""
        return _core.column_dots(residual, solution)[: len(detail)]


class KroneckerForm(MeanForm):
    """The paper's B1: B0 with the modes coupled by one matrix."""

    def transform(self, residual: Floats, indices: IndexSet) -> Floats:
        return _core.dense_product(residual, kronecker_whitening(self.discretisation, indices))


class PointwiseForm(MeanForm):
    """B0 with the modes weighted by (G(x) / t_0)⁻¹, which makes it robust in the contrast."""

    is_papers = False
    table_tolerance = 1e-8
    solver_rtol = 0.1

    def __init__(self, discretisation: Discretisation) -> None:
        require_log_form(discretisation, "form='pointwise'")
        super().__init__(discretisation)

    def weighting(self, coefficient: CoefficientValues, indices: IndexSet) -> _core.Multiplier:
        return coefficient.relative(WHITEN, indices, indices, WEIGHT_TOLERANCE)

    def index_squares(self, residual: Floats, solution: Floats, detail: IndexSet) -> Floats:
        made = self.discretisation
        multiplier = made.coefficient.relative(WHITEN, detail, detail, WEIGHT_TOLERANCE, made.coefficient.mean)
        squares = _core.gradient_norms(made.basis, multiplier, solution)
        if made.robin_matrices:
            image = _core.zeros(*solution.shape)
            for matrix in made.robin_matrices:
                matrix.add_product(solution, image)
            squares += _core.column_dots(solution, image)[: len(detail)]
        return squares


class _VerifiedForm(PointwiseForm):
    verifies = True


class _PlainForm(MeanForm):
    """The default where T has no log form: B0 on the cells, and a solve with T for the indices."""

    is_papers, verifies = False, True
    table_tolerance = PointwiseForm.table_tolerance


def _automatic(discretisation: Discretisation) -> MeanForm:
    coefficient = discretisation.coefficient
    return (_VerifiedForm if coefficient.has_log_form else _PlainForm)(discretisation)


_FORMS = {"auto": _automatic, "B0": MeanForm, "B1": KroneckerForm, "pointwise": PointwiseForm}


def checked_form(name: str) -> str:
    return one_of("form", name, _FORMS)


def make_form(name: str, discretisation: Discretisation) -> MeanForm:
    return _FORMS[name](discretisation)
