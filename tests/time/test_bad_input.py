"""What cannot be solved in time is refused, with its cause."""

import numpy as np
import pytest

import chaosfem as cf

MESH = cf.Mesh.rectangle(cells=4, cell_type="triangle")
PUMPING = cf.Series([0, 1], [-1, 0])
METHODS = {
    "solve": lambda problem, **times: cf.solve(problem, **times),
    "adapt": lambda problem, **times: cf.adapt(problem, rtol=0.3, **times),
    "sample": lambda problem, **times: cf.sample(problem, 8, **times),
}
each_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def stored(**terms):
    return cf.Diffusion(MESH, 1, **{"source": 1, "storage": 1, "initial": 0, **terms})


@each_method
@pytest.mark.parametrize(
    ("times", "cause"),
    [
        ([-1, 1], "negative"),
        ([2, 1], "must rise"),
        ([1, 1], "must rise"),
        ([], "at least one"),
        ([1, np.nan], "finite"),
    ],
)
def test_bad_times(method, times, cause):
    with pytest.raises(ValueError, match=cause):
        method(stored(), times=times)


@each_method
def test_times_need_storage_and_a_series_needs_times(method):
    with pytest.raises(ValueError, match="storage"):
        method(cf.Diffusion(MESH, 1, source=1), times=[1])
    with pytest.raises(ValueError, match="times"):
        method(stored(source=PUMPING))
    with pytest.raises(ValueError, match="Series"):
        method(cf.Diffusion(MESH, 1, source=PUMPING))


@pytest.mark.parametrize("storage", [-1, lambda x: x[0] - 0.5, cf.Normal(1, 0.1), cf.Uniform(-0.1, 1)])
def test_storage_that_can_be_negative(storage):
    with pytest.raises(ValueError, match="storage"):
        cf.sample(stored(storage=storage), 8, times=[1])


@each_method
def test_a_closed_basin_has_no_steady_start(method):
    with pytest.raises(ValueError, match="steady"):
        method(stored(dirichlet=None, initial="steady"), times=[1])


@each_method
def test_a_closed_basin_needs_some_storage(method):
    with pytest.raises(ValueError, match="storage"):
        method(stored(dirichlet=None, storage=0), times=[1])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: cf.Diffusion(MESH, 1, storage=1), "initial"),
        (lambda: cf.Diffusion(MESH, 1, initial=1), "storage"),
        (lambda: stored(initial="stedy"), "steady"),
        (lambda: stored(storage=PUMPING), "Series"),
        (lambda: cf.Diffusion(MESH, PUMPING), "Series"),
        (lambda: cf.Series([0, 1], [1]), "2 times, but 1 values"),
        (lambda: cf.Series([1, 0], [1, 2]), "must rise"),
        (lambda: cf.Series([0, 1], [1, np.inf]), "finite"),
        (lambda: cf.Series([0], [1], kind="cubic"), "linear"),
        (lambda: PUMPING * PUMPING, "no product"),
        (lambda: cf.solve(stored(source=cf.Series(lambda t: np.nan if t > 0.5 else 1)), times=[1]), "Series"),
        (lambda: cf.solve(stored(source=cf.Series(lambda t: hash(t) % 97)), times=[1]), "Series"),
        (lambda: cf.solve(stored(), times=[1]).at_time(0.5), "0.5"),
        (lambda: cf.solve(stored(), times=[1]).track((0.5, 0.5), porosity=0.3), "changes in time"),
        (lambda: cf.bound(cf.solve(stored(), times=[1])), "time"),
        (lambda: cf.bracket(cf.solve(stored(), times=[1]), cf.Average()), "time"),
        (lambda: cf.solve(cf.Diffusion(MESH, 1)).quantity(cf.Storage()), "times"),
    ],
)
def test_the_cause_is_named(make, cause):
    with pytest.raises(cf.Error, match=cause):
        make()
