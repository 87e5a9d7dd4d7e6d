import copy
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import chaosfem as cf
from chaosfem._api.facade import unwrap
from chaosfem._fields.field_values import FieldValues
from chaosfem._mesh.quadrature_points import probe_q_points
from support.chaos import relative_error

MESH = cf.Mesh.rectangle(cells=4)
Q_POINTS = probe_q_points(unwrap(MESH), 16)
X = Q_POINTS.x


def along_x(x):
    return x[0]


def along_y(x):
    return x[1]


def realisation(field, y):
    """As the solver sees it."""
    values = FieldValues("field", unwrap(field), Q_POINTS)
    return values.at(np.array([(value - law.centre) / law.scale for value, law in zip(y, values.laws, strict=True)]))


def from_parts(field, y):
    """As its public parts describe it."""
    parts = [part(X) if callable(part) else np.full(Q_POINTS.size, part) for part in (field.mean, *field.modes)]
    return np.array([1, *y]) @ parts


@given(*[st.floats(-5, 5)] * 3)
def test_algebra_acts_on_realisations(p, q, r):
    a = cf.AffineField(along_x, [along_y, 2], [cf.Uniform(1, 3), cf.Normal(10, 0.1)])
    b = cf.AffineField(3, [along_x], stats.beta(2, 5))
    field, y = 1 - (p * a + b * q) / 4 + r * (-a - along_y) + (along_x + b), [1.5, 10.2, 0.3]
    first, second = X[0] + 1.5 * X[1] + 20.4, 3 + 0.3 * X[0]
    expected = 1 - (p * first + second * q) / 4 + r * (-first - X[1]) + X[0] + second
    assert field.distributions == a.distributions + b.distributions
    np.testing.assert_allclose(realisation(field, y), expected, atol=1e-12)
    np.testing.assert_allclose(from_parts(field, y), expected, atol=1e-12)


def test_numpy_scalars_and_sum_give_fields():
    a = cf.AffineField(1, [along_x], cf.Uniform())
    np.testing.assert_allclose(realisation(sum([np.float64(2) * a, a * np.int32(3)]), [0.5]), 5 + 2.5 * X[0])


def test_fields_add_to_data_on_a_mesh():
    field = cf.CellData(MESH, np.arange(16)) + 2 * cf.AffineField(
        0, [cf.NodeData(MESH, MESH.points[:, 0])], cf.Normal()
    )
    np.testing.assert_allclose(realisation(field, [0.5]), Q_POINTS.cells + X[0])


def test_a_long_sum_of_fields_stays_flat():
    field = sum(cf.AffineField(along_x, [along_y], cf.Uniform()) for _ in range(300))
    np.testing.assert_allclose(realisation(field, np.ones(300)), 300 * (X[0] + X[1]))


def test_two_fields_are_independent_and_one_field_twice_is_not():
    a, b = (cf.AffineField(0, [1], cf.Normal()) for _ in range(2))

    def variance(source):
        problem = cf.Diffusion(MESH, 1, source=source)
        return cf.solve(problem, cf.IndexSet.total_degree(len(problem.parameters), 1)).variance().max()

    assert variance(a + b) == pytest.approx(2 * variance(a))
    assert variance(a + a) == pytest.approx(4 * variance(a))
    assert variance(a - a) == 0
    assert variance(a - copy.deepcopy(a)) == variance(a - pickle.loads(pickle.dumps(a))) == 0


def test_a_field_shared_by_coefficient_and_source_cancels():
    a = cf.AffineField(2, [1], cf.Uniform())
    u = cf.solve(cf.Diffusion(MESH, a, source=a), cf.IndexSet.total_degree(1, 3), rtol=1e-13)
    assert relative_error(u.mean(), cf.solve(cf.Diffusion(MESH, 1, source=1)).mean()) < 1e-12
    assert u.std().max() < 1e-13


def test_parameters_are_numbered_by_first_appearance():
    a, b, c, d, e, f = (cf.AffineField(1, [0.01], cf.Uniform(0, high)) for high in range(1, 7))
    problem = cf.Diffusion(
        MESH, cf.exp(b + a), robin={"top": (1, f + a)}, neumann={"right": e}, dirichlet={"left": d + c}, source=a + c
    )
    assert [law.high for law in problem.parameters] == [2, 1, 3, 4, 5, 6]


@pytest.mark.parametrize("form", [cf.exp, cf.square, lambda field: field], ids=["exp", "square", "affine"])
def test_the_order_of_a_sum_only_renumbers_the_parameters(form):
    a, b = cf.AffineField(2, [along_x], cf.Uniform()), cf.AffineField(0, [along_y], stats.beta(2, 5))
    indices = np.asarray(cf.IndexSet.total_degree(2, 3))
    first = cf.solve(cf.Diffusion(MESH, form(a + b), source=b + a, dirichlet=b), indices, rtol=1e-13)
    second = cf.solve(cf.Diffusion(MESH, form(b + a), source=b + a, dirichlet=b), indices[:, ::-1], rtol=1e-13)
    assert relative_error(first.modes, second.modes) < 1e-11


@pytest.mark.parametrize(
    ("own", "standard", "centre", "unit", "form"),
    [
        (cf.Normal(10, 0.1), cf.Normal(), 10, 0.1, cf.exp),
        (stats.norm(10, 0.1), cf.Normal(), 10, 0.1, cf.exp),
        (cf.Uniform(1e-6, 2e-6), cf.Uniform(), 1.5e-6, 5e-7, cf.exp),
        (cf.Uniform(1e-6, 2e-6), cf.Uniform(), 1.5e-6, 5e-7, cf.square),
        (stats.uniform(1e-6, 1e-6), cf.Uniform(), 1.5e-6, 5e-7, lambda field: field),
        (cf.TruncatedNormal(2e11, 1e10, 1.9e11, 2.1e11), cf.TruncatedNormal(), 2e11, 1e10, cf.exp),
        (stats.beta(2, 5, loc=300, scale=20), stats.beta(2, 5), 300, 20, cf.exp),
    ],
)
def test_user_units_are_as_accurate_as_standard_ones(own, standard, centre, unit, form):
    def solution(field):
        problem = cf.Diffusion(MESH, form(2 + 0.5 * field), source=field + 1, dirichlet=field)
        return cf.solve(problem, cf.IndexSet.total_degree(1, 10), rtol=1e-13)

    u = solution((cf.AffineField(0, [along_x], own) - (lambda x: centre * x[0])) / unit)
    expected = solution(cf.AffineField(0, [along_x], standard))
    assert relative_error(u.modes, expected.modes) < 1e-11
    assert relative_error(u([centre + 0.3 * unit]), expected([0.3])) < 1e-11


def test_cosine_modes_follow_their_formula():
    waves = [(i, total - i) for total in range(1, 45) for i in range(total + 1)][:1000]
    field, x = cf.cosine_field(0.7, decay=1.5, terms=1000, mean=2), np.random.default_rng(0).uniform(-2, 2, (3, 11))
    assert field.mean == 2
    for m, ((i, j), mode) in enumerate(zip(waves, field.modes, strict=True), start=1):
        expected = np.cos(2 * np.pi * i * x[0]) * np.cos(2 * np.pi * j * x[1])
        assert np.abs(mode(x) / (0.7 * m**-1.5) - expected).max() < 1e-12


@pytest.mark.parametrize("compiled", [True, False])
def test_many_modes_taken_in_pieces_add_up(compiled):
    field = cf.cosine_field(1, terms=60, distribution=cf.Uniform(0, 2))
    q_points = probe_q_points(unwrap(cf.Mesh.rectangle(cells=150)), 10**6)
    modes = np.array([mode(q_points.x) for mode in field.modes])
    values = FieldValues(
        "field", unwrap(field if compiled else cf.AffineField(1, field.modes, cf.Uniform(0, 2))), q_points
    )
    assert len(list(values.pieces())) > 1
    low, high = values.extremes()
    assert relative_error(values.mean, 1 + modes.sum(axis=0)) < 1e-14
    assert relative_error(low, 1 + 2 * np.minimum(modes, 0).sum(axis=0)) < 1e-14
    assert relative_error(high, 1 + 2 * np.maximum(modes, 0).sum(axis=0)) < 1e-14
    assert relative_error(np.array(values.slopes([59, 3])), modes[[59, 3]] / np.sqrt(3)) < 1e-14


@pytest.mark.filterwarnings("ignore:truncation")
def test_fields_survive_pickling():
    own = cf.AffineField(along_x, [cf.CellData(MESH, np.arange(16))], stats.gamma(2))
    field = 2 * own + cf.cosine_field(0.3, terms=2) - cf.karhunen_loeve(MESH, cf.SeparableExponential(1, 1), terms=2)
    y = [1.0, 0.2, -0.3, 0.4, 0.5]
    np.testing.assert_array_equal(realisation(pickle.loads(pickle.dumps(field)), y), realisation(field, y))


def test_a_field_is_immutable_and_describes_itself():
    modes = [along_x]
    field = cf.AffineField(1, modes, cf.Uniform())
    modes.append(along_y)
    assert repr(field) == "<AffineField with mean 1 and 1 parameters of Uniform(low=-1.0, high=1.0)>"
    with pytest.raises(AttributeError):
        field.mean = 2


FIELD = cf.AffineField(1, [along_x], cf.Uniform())


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: cf.AffineField(0, along_x, cf.Uniform()), TypeError, "modes must be a list"),
        (lambda: cf.AffineField(0, [np.ones(3)], cf.Uniform()), TypeError, r"modes\[0\]"),
        (lambda: cf.AffineField(np.nan, [1], cf.Uniform()), ValueError, "mean must be finite"),
        (lambda: cf.AffineField(0, [1, 2], [cf.Uniform()]), ValueError, "each of the 2 modes"),
        (lambda: cf.AffineField(0, [1], cf.Uniform), TypeError, "distribution"),
        (lambda: cf.AffineField(0, [1], stats.poisson(3)), (TypeError, ValueError), "discrete"),
        (lambda: cf.AffineField(0, [1], stats.cauchy()), ValueError, "moment|variance"),
        (lambda: FIELD * FIELD, TypeError, "as a Parametric"),
        (lambda: FIELD * np.inf, ValueError, "finite"),
        (lambda: cf.AffineField(0, [1], cf.Uniform()) * 1e200 * 1e200, ValueError, "finite"),
        (lambda: FIELD / 0, ValueError, "divided by zero"),
        (lambda: FIELD + cf.exp(FIELD), TypeError, "what is added to a field"),
        (lambda: cf.cosine_field(1, terms=-1), ValueError, "terms"),
        (lambda: cf.cosine_field(1, terms=2, decay=-1), ValueError, "decay"),
        (lambda: cf.cosine_field(1, terms=1).modes[0](np.zeros((5, 2))), ValueError, r"shape \(dim, n\)"),
        (lambda: cf.cosine_field(1, terms=1).modes[0](np.zeros((1, 4))), ValueError, r"shape \(dim, n\)"),
        (lambda: cf.cosine_field(1, terms=1).modes[0](0.5), ValueError, r"shape \(dim, n\)"),
    ],
)
def test_bad_fields_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()
