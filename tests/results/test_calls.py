import pickle

import numpy as np
import pytest
from scipy import stats

import chaosfem as cf
from support.solution_samples import pack, unpacked

MESH = cf.Mesh.rectangle(cells=2)


def posed(k, h, ambient):
    """On the left, u = ambient + 1 / k + 1 / h."""
    return cf.Diffusion(MESH, k, dirichlet=None, neumann={"left": 1}, robin={"right": (h, ambient)})


def inputs():
    air = cf.AffineField(0, [1, 2], cf.Uniform(), name="air")
    return 10 * cf.lognormal(0.2, 0.04, name="k"), cf.loguniform(3, 7, name="h"), air


def wall(k, h, ambient=0, degree=6):
    problem = posed(k, h, ambient)
    return cf.solve(problem, cf.IndexSet.total_degree(len(problem.parameters), degree), rtol=1e-12)


@pytest.fixture(scope="module")
def u():
    return wall(*inputs(), 5)


@pytest.fixture(scope="module")
def joint():
    numbers = [cf.lognormal(2, 0.3, name="k"), cf.Parameter(stats.gamma(30, scale=0.2), name="h")]
    flipped = 1 - cf.Parameter(cf.Normal(3, 2), name="cold")
    return wall(*cf.correlated([*numbers, flipped], [[1, 0.6, 0.3], [0.6, 1, 0.2], [0.3, 0.2, 1]]))


def test_inputs_are_in_their_own_units(u):
    e = u.at((0, 0.5))
    assert e(k=0.25, h=7, air=[0.5, 1]) == pytest.approx(2.5 + 1 / 2.5 + 1 / 7, abs=1e-5)
    assert e(k=0.25, h=3, air=[0.5, 1]) == pytest.approx(e(y=[np.log(0.25), np.log(3), 0.5, 1]), rel=1e-14)
    assert isinstance(e(k=0.25, h=3, air=[0, 0]), float)


def test_arrays_broadcast_to_the_first_axes(u):
    k = np.array([[0.15], [0.2], [0.25]])
    air = np.array([[0, 0], [1, -1]])
    assert u.at((0, 0.5))(k=k, h=5, air=air) == pytest.approx(air @ [1, 2] + 0.1 / k + 0.2, abs=1e-5)
    assert u(k=k[:, 0], h=5, air=[0, 0]).shape == (3, 9)
    assert u(k=[], h=5, air=[0, 0]).shape == (0, 9)


def test_correlated_numbers_go_by_their_own_names_also_in_files_and_pickles(joint, u, tmp_path):
    joint.save(tmp_path / "joint")
    for solution in (joint, cf.load(tmp_path / "joint"), pickle.loads(pickle.dumps(joint))):
        e = solution.at((0, 0.5))
        assert e(k=[1.8, 2.4], h=6.5, cold=4) == pytest.approx(-3 + 1 / np.array([1.8, 2.4]) + 1 / 6.5, abs=1e-5)
        assert e.sobol().names == ("k+h+cold",)
    u.save(tmp_path / "u")
    np.testing.assert_allclose(cf.load(tmp_path / "u")(k=0.2, h=4, air=[0, 1]), u(k=0.2, h=4, air=[0, 1]), rtol=1e-13)


def test_numbers_that_others_determine_may_be_left_out():
    a, b = cf.correlated([cf.Parameter(cf.Normal(), name=name) for name in "ab"], [[1, -1], [-1, 1]])
    e = (a + 3 * b).at((0, 0))
    assert (e(a=1), e(b=1), e(a=1, b=-1)) == pytest.approx((-2, 2, -2))
    with pytest.raises(ValueError, match="rule these values out"):
        e(a=1, b=1)


def test_an_input_may_be_named_y():
    x, y = (cf.Parameter(cf.Normal(), name=name) for name in "xy")
    assert ((x + 2 * y).at((0, 0))(x=1, y=3), y.at((0, 0))(y=3), y.at((0, 0))(y=[3])) == (7, 3, 3)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"K": 1}, "no input is named 'K'. The names are 'k', 'h', 'air'"),
        ({"h": None}, "'h' is missing"),
        ({"k": 0}, "k = 0 is outside .* must be positive"),
        ({"h": [4, 8]}, r"h = 8 is outside .* \[3, 7\]"),
        ({"air": [0, 2]}, r"air\[1\] = 2 is outside"),
        ({"air": 0}, r"air must have shape \(2,\)"),
        ({"k": np.nan}, "k must be finite"),
        ({"k": [1, 2], "h": [4, 5, 6]}, "do not broadcast"),
        ({"y": [0, 1.5, 0, 0]}, "not both"),
    ],
)
def test_bad_calls_are_refused(u, changes, message):
    given = {"k": 0.2, "h": 5, "air": [0, 0]} | changes
    with pytest.raises(cf.Error, match=message):
        u(**{name: value for name, value in given.items() if value is not None})


def test_other_refusals_and_a_far_tail(u, joint):
    with pytest.raises(ValueError, match=r"y\[1\] has no name"):
        wall(cf.lognormal(1, 0.1, name="k"), cf.Uniform(1, 2), degree=1)(k=1)
    with pytest.raises(ValueError, match="'cold' is missing"):
        joint(k=2, h=6)
    with pytest.raises(ValueError, match="h = 0 is at an end"):
        joint(k=2, h=0, cold=3)
    with pytest.warns(cf.Warning, match="for k is far out"):
        u(k=200, h=5, air=[0, 0])


def test_a_file_without_units_asks_for_the_problem(u, tmp_path):
    u.save(tmp_path / "u")
    header, arrays = unpacked(tmp_path / "u")
    fields = [{key: entry[key] for key in ("name", "id", "parameters")} for entry in header["fields"]]
    cf.load(pack(tmp_path / "old", header | {"fields": fields}, arrays)).save(tmp_path / "again")
    with pytest.raises(ValueError, match=r"units of its inputs: use load\(path, problem\)"):
        cf.load(tmp_path / "again")(k=0.2, h=5, air=[0, 0])
    attached = cf.load(tmp_path / "again", posed(*inputs()))
    np.testing.assert_allclose(attached(k=0.2, h=5, air=[0, 0]), u(k=0.2, h=5, air=[0, 0]), rtol=1e-13)


def test_damaged_units_are_refused(joint, tmp_path):
    joint.save(tmp_path / "u")
    header, arrays = unpacked(tmp_path / "u")
    (entry,) = header["fields"]
    member = entry["members"][0]
    changes = [{"loadings": [1.0]}, {"loadings": [1.0, None, 0.0]}, {"name": 3}, {"distribution": {}}, {"logarithm": 1}]
    for change in [{"logarithm": "no"}, {"members": 3}, *({"members": [member | own]} for own in changes)]:
        with pytest.raises(cf.FileFormatError):
            cf.load(pack(tmp_path / "bad", header | {"fields": [entry | change]}, arrays))
