import pickle

import numpy as np
import pytest
from scipy import stats

import chaosfem as cf
from chaosfem import IndexSet
from chaosfem._api.coefficients import as_composite
from support import chaos
from support.chaos import relative_error

MESH = cf.Mesh.rectangle(cells=4, cell_type="triangle").with_regions(
    {"west": lambda x: x[0] < 0.5, "east": lambda x: x[0] > 0.5}
)


def slope(x):
    return 0.5 * x[0]


def wave(x):
    return 0.3 * np.cos(3 * x[1])


MODES = [slope, wave]
FIELD = cf.AffineField(0.2, MODES, [cf.Normal(), cf.Uniform()], name="a")
CUBIC = IndexSet.total_degree(2, 3)


def same(a):
    return a


def solve(coefficient, indices=None, **terms):
    return cf.solve(cf.Diffusion(MESH, coefficient, **{"source": 1} | terms), indices, rtol=1e-12)


ROLES = {
    "coefficient": lambda t: {"coefficient": 2 * t},
    "by region": lambda t: {"coefficient": {"west": t, "east": 3}},
    "anisotropic": lambda t: {"coefficient": cf.Anisotropic(t, 2)},
    "h": lambda t: {"robin": {"top": (t, 2)}, "dirichlet": {"left": 0}},
    "c": lambda t: {"leakage": ({"east": t}, 1), "dirichlet": 0},
    "source": lambda t: {"source": {"west": -t}},
    "dirichlet": lambda t: {"dirichlet": {"left": -t}},
    "neumann": lambda t: {"neumann": {"top": t}},
    "ambient": lambda t: {"robin": {"top": (3, -t)}, "dirichlet": None},
    "well": lambda t: {"wells": [cf.Well((0.4, 0.5), -t, radius=0.05)]},
}


@pytest.mark.parametrize("role", ROLES.values(), ids=ROLES)
def test_an_exponential_is_reproduced_in_every_role(role):
    def modes(t):
        return solve(indices=CUBIC, **{"coefficient": 1} | role(t)).modes

    assert relative_error(modes(cf.derived(np.exp, FIELD, rtol=1e-7)), modes(cf.exp(FIELD))) < 1e-6


def test_a_ratio_of_numbers_agrees_with_quadrature_whatever_their_order():
    t = cf.Parameter(cf.Uniform(1, 2))
    k = cf.exp(cf.Parameter(cf.Normal(0, 0.5)))
    y, weights, basis = chaos.tensor_rule([chaos.uniform(), chaos.normal()], 30, CUBIC)
    ratio = np.exp(0.5 * y[:, 1]) / (1.5 + 0.5 * y[:, 0])
    factors = np.linalg.inv(basis.T * (weights * ratio) @ basis)[0]
    # The material in the west makes t the first parameter.
    coefficient = {"west": cf.derived(lambda t, k: k / t, t, k), "east": cf.derived(np.divide, k, t)}
    assert relative_error(solve(coefficient, CUBIC).modes, np.outer(solve(1).mean(), factors)) < 1e-9


def test_inputs_of_every_kind_and_sign_at_one_y():
    cells = cf.CellData(MESH, np.linspace(-1, 1, len(MESH.cells)))
    negative = cf.Parametric(lambda x, y: y[0] * x[1] - 2, [cf.Uniform()])
    inner = cf.derived(np.sin, FIELD)
    inputs = [-3, lambda x: x[0], cells, {"west": FIELD}, -2 * cf.exp(FIELD), cf.square(FIELD), negative, inner]
    total = cf.derived(lambda *parts: 30 + sum(parts), *inputs, stats.gamma(2))
    problem = cf.Diffusion(MESH, total, source=cf.exp(inner))
    assert problem.parameter_names == ("a[0]", "a[1]", "y[2]", "y[3]")

    def field(x):
        return 0.2 + 0.7 * MODES[0](x) - 0.4 * MODES[1](x)

    def smooth(x):
        a = field(x)
        return 27 + x[0] + (x[0] < 0.5) * a - 2 * np.exp(a) + a**2 + 0.5 * x[1] - 2 + np.sin(a) + 1.5

    expected = solve(cf.AffineField(smooth, [], cf.Normal()) + cells, source=lambda x: np.exp(np.sin(field(x))))
    assert relative_error(cf.solve(problem.at([0.7, -0.4, 0.5, 1.5]), rtol=1e-12).mean(), expected.mean()) < 1e-9


def test_a_mass_may_vanish_in_places():
    river = cf.CellData(MESH, np.arange(len(MESH.cells)) % 3 == 0)
    own = solve(1, CUBIC, dirichlet=0, leakage=(cf.derived(np.multiply, river, cf.exp(FIELD), rtol=1e-7), 1))
    assert relative_error(own.modes, solve(1, CUBIC, dirichlet=0, leakage=(river * cf.exp(FIELD), 1)).modes) < 1e-6


def test_data_on_a_finer_mesh_is_seen_through_it():
    fine = cf.Mesh.rectangle(cells=23)
    spike = cf.CellData(fine, np.arange(len(fine.cells)) == 200)
    rate = cf.Parameter(cf.Uniform(1, 3))
    own = solve(1, [[0], [1]], source=cf.derived(np.multiply, spike, rate))
    assert relative_error(own.modes, solve(1, [[0], [1]], source=rate * spike).modes) < 1e-9


def test_the_error_of_data_is_relative_to_its_spread_and_counts_in_the_estimate():
    level = cf.derived(lambda a: 1e4 + np.abs(a) ** 3, cf.Uniform(), rtol=1e-3)
    u = solve(1, IndexSet.total_degree(1, 12), source=0, dirichlet={"left": level, "right": 1e4})
    assert u.at((0, 0.5)).std() == pytest.approx(np.sqrt(1 / 7 - 1 / 16), rel=2e-3)
    assert 0 < cf.estimate(u).projection < 2e-3 * u.energy


def test_adapt_meets_the_closed_form_of_a_ratio():
    coefficient = cf.derived(np.divide, cf.lognormal(10, 5), cf.Uniform(1, 2))
    problem = cf.Diffusion(MESH, coefficient, neumann={"left": 1}, dirichlet={"right": 0})
    head = cf.adapt(problem, rtol=1e-3, progress=False).solution.at((0, 0.5))
    mean = 1.5 * 1.25 / 10
    assert (head.mean(), head.std()) == pytest.approx((mean, np.sqrt(7 / 3 * 1.25**3 / 100 - mean**2)), rel=1e-3)


@pytest.mark.parametrize("role", ["coefficient", "source", "h"])
def test_facies_are_refused_and_sent_to_sample(role):
    facies = cf.derived(lambda a: np.where(a > 0, 10, 0.1), cf.AffineField(0, MODES[:1], cf.Normal()), name="facies")
    with pytest.raises(ValueError, match=r"'facies' has a relative error.*Use sample"):
        cf.adapt(cf.Diffusion(MESH, **{"coefficient": 1, "source": 1} | ROLES[role](facies)), rtol=0.1, progress=False)


def test_a_jump_in_a_number_is_refused_and_a_small_one_warned_of():
    with pytest.raises(ValueError, match="Use sample"):
        solve(cf.derived(lambda a: np.where(a > 0.3, 10, 0.1), cf.Normal()), [[0], [1]])
    with pytest.warns(cf.Warning, match="relative error.*sample"):
        solve(cf.derived(lambda a: np.where(a > 0.3, 1.1, 1), cf.Normal()), [[0], [1]])


def test_pickles_and_files_know_the_problem(tmp_path):
    problem = cf.Diffusion(MESH, cf.exp(cf.derived(np.sin, FIELD)), source=cf.derived(np.cos, FIELD))
    u = cf.solve(problem, CUBIC)
    copy = pickle.loads(pickle.dumps(problem))
    np.testing.assert_array_equal(cf.solve(copy, CUBIC).modes, u.modes)
    u.save(tmp_path / "u")
    assert (cf.load(tmp_path / "u", copy) - u).std().max() == 0
    with pytest.raises(ValueError, match="differ in the source"):
        cf.load(tmp_path / "u", cf.Diffusion(MESH, problem.coefficient, source=cf.derived(np.cosh, FIELD)))


def test_posing_with_a_whole_field_projects_nothing():
    calls = []
    field = cf.gaussian_field(MESH, cf.Exponential(1, 0.3))
    facies = cf.derived(lambda a: calls.append(a) or np.where(a > 0, 10, 0.1), field)
    cf.Diffusion(MESH, facies, source=facies, dirichlet=0, leakage=(facies, facies))
    assert len(calls) < 30


def test_which_inputs_are_single_numbers():
    k = cf.lognormal(1, 1)
    single = [2.0, cf.Uniform(), -3 * k, k.field + 1, cf.square(k.field), cf.derived(np.add, k, cf.Uniform())]
    whole = cf.gaussian_field(MESH, cf.Exponential(1, 0.3))
    varying = [FIELD, whole, {"west": k}, k * MODES[0], cf.derived(np.add, k, MODES[0]), cf.derived(same, whole)]
    found = [as_composite("it", value).values("it").is_single for value in single + varying]
    assert found == [True] * len(single) + [False] * len(varying)


def test_nothing_random_gives_a_plain_function():
    u = solve(cf.derived(np.add, 1, MODES[0]), source=cf.derived(np.negative, 2))
    assert relative_error(u.mean(), solve(lambda x: 1 + 0.5 * x[0], source=-2).mean()) < 1e-12


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda a: a[1:], ValueError, "must return shape"),
        (np.max, ValueError, "must return shape"),
        (lambda a: None, TypeError, "real numbers"),
        (lambda a: 2 + a - a.mean(), ValueError, "entry by entry"),
        (lambda a: np.log(a - 5), ValueError, r"must be finite, but is nan at x = .*inputs are \(0.2"),
        (lambda a: 0.5 + a, ValueError, r"coefficient must be positive, but is -.* at x = .*y = "),
        (3, TypeError, "must be a function"),
    ],
)
def test_bad_functions_are_refused(function, error, message):
    with pytest.raises(error, match=message):
        solve(cf.derived(function, FIELD), CUBIC)


def test_bad_inputs_are_refused():
    with pytest.raises(ValueError, match="at least one input"):
        cf.derived(same)
    with pytest.raises(TypeError, match=r"inputs\[0\] of the derived input 'same' has no direction"):
        cf.derived(same, cf.Anisotropic(1, 2))
    with pytest.raises(ValueError, match=r"h of robin\['top'\] must not be negative"):
        solve(1, CUBIC, robin={"top": (cf.derived(same, FIELD), 0)})
    overlapping = MESH.with_regions({"all": lambda x: x[0] > -1})
    with pytest.raises(ValueError, match="an input of source is given twice"):
        cf.Diffusion(overlapping, 1, source=cf.derived(same, {"west": FIELD, "all": 1}))
