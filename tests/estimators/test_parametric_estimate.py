"""The default estimate against true errors of random problems."""

import numpy as np
import pytest

import chaosfem as cf
from support.levels import energy_error
from support.references import COLLOCATED, stored

SQUARE = cf.Mesh.rectangle(cells=8, cell_type="triangle")


def effectivities(history, energy_squared):
    return np.array([step.estimate / np.sqrt(abs(energy_squared - step.energy**2)) for step in history])


@pytest.mark.parametrize("case", COLLOCATED)
def test_effectivity_at_every_step_against_collocation(case):
    problem = COLLOCATED[case].problem
    reference = stored(f"squared energy, {case}")
    for order, rtol in ((1, 4e-2), (2, 1.5e-2)):
        steps = []
        cf.adapt(problem, rtol=rtol, order=order, callback=steps.append)
        found = np.array([step.estimate / energy_error(problem, step.solution, reference**0.5) for step in steps])
        assert 0.8 < found[1:].min() <= found.max() < 1.5


PUBLISHED = {
    "slow square": (cf.gallery.unit_square, {}, 0.190117126, 1e-3),
    "fast square": (cf.gallery.unit_square, {"decay": "fast"}, 0.194141992, 1e-3),
    "L-shape": (cf.gallery.l_shape, {}, 0.470148537, 5e-3),
    "slit": (cf.gallery.slit, {"opening": 0.005}, 0.579340010, 7e-3),
}


@pytest.mark.parametrize("case", PUBLISHED)
def test_published_energies_are_approached_as_estimated(case):
    build, settings, energy, tol = PUBLISHED[case]
    found = effectivities(cf.adapt(build(**settings), tol=tol, order=2).history, energy**2)
    assert 0.8 < found.min() <= found.max() < 1.5


@pytest.mark.parametrize("order", [1, 2])
def test_the_cookies_approach_their_published_energy_as_estimated(order):
    """The discs cut through cells, so a step's own energy is off. Its true error needs a far stronger rule."""
    problem, found = cf.gallery.cookies(), []

    def record(step):
        u = step.solution
        system = cf.assemble(problem.with_mesh(u.mesh), u.indices, order=order, quadrature=24)
        vector = u.modes[system.free_nodes].T.ravel()
        square = 0.189863648**2 - 2 * system.rhs @ vector + vector @ (system.operator @ vector)
        found.append(step.estimate / np.sqrt(square))

    cf.adapt(problem, tol=8e-3, order=order, callback=record)
    assert len(found) > 2
    assert 0.8 < min(found) <= max(found) < 1.5


@pytest.mark.parametrize(("order", "most"), [(1, 35_000), (2, 10_000)])
@pytest.mark.parametrize("levels", ["auto", "single"])
def test_unknowns_for_the_published_error_on_the_l_shape(order, most, levels):
    problem = cf.gallery.l_shape(terms=100)
    results = [cf.adapt(problem, tol=tol, order=order, strategy=cf.Strategy(levels=levels)) for tol in (0.024, 0.017)]
    errors = np.array([energy_error(problem, result.solution, 0.470148537) for result in results])
    assert errors[1] < 1.71e-2 < errors[0]
    unknowns = [result.history[-1].unknowns for result in results]
    assert np.interp(-np.log(1.71e-2), -np.log(errors), np.log(unknowns)) < np.log(most)


@pytest.mark.parametrize(
    "conditions",
    [{"dirichlet": {"left": 1, "right": 0}}, {"dirichlet": None, "robin": {"left": (100, 0.5), "right": (100, -0.5)}}],
)
def test_divergence_free_flux_does_not_hide_the_indices_that_matter(conditions):
    mesh = cf.Mesh.rectangle(cells=4, cell_type="triangle")
    problem = cf.Diffusion(mesh, cf.exp(cf.karhunen_loeve(mesh, cf.Matern(1, 0.5, 2.5), terms=4)), **conditions)
    reference = cf.solve(problem, cf.IndexSet.total_degree(4, 11), order=2, rtol=1e-7).energy
    history = cf.adapt(problem, tol=3e-3, order=2, strategy=cf.Strategy(refinement="none")).history
    found = effectivities(history, reference**2)
    assert 0.8 < found.min() <= found.max() < 1.5


def test_extreme_contrast_is_not_overestimated():
    mesh = cf.Mesh.rectangle(cells=6, cell_type="triangle")
    field = cf.AffineField(0, [lambda x: 2.5 * (x[0] - 0.5)], cf.Normal())
    problem = cf.Diffusion(mesh, cf.exp(field), dirichlet={"left": 1, "right": 0})
    u, reference = (cf.solve(problem, cf.IndexSet.total_degree(1, degree), rtol=1e-10) for degree in (10, 30))
    estimate = cf.estimate(u)
    assert np.hypot(estimate.parametric, estimate.tail) == pytest.approx(
        np.sqrt(u.energy**2 - reference.energy**2), rel=0.25
    )


@pytest.mark.parametrize("transform", [cf.exp, cf.square, lambda field: field])
def test_the_tail_accounts_for_what_a_small_detail_set_leaves_out(transform):
    problem = cf.Diffusion(SQUARE.refined().refined(), transform(cf.cosine_field(0.15, decay=1.2, terms=12)), source=1)
    indices = cf.IndexSet([[0] * 12, [1] + [0] * 11])
    u = cf.solve(problem, indices)
    small, wide = cf.IndexSet.total_degree(12, 1) - indices, cf.IndexSet.total_degree(12, 3) - indices
    narrow = cf.estimate(u, list(small)[:3])
    assert narrow.tail == pytest.approx(np.sqrt(cf.estimate(u, wide).parametric ** 2 - narrow.parametric**2), rel=0.35)
    assert narrow.total == pytest.approx(np.hypot(narrow.spatial, narrow.parametric))
    own = cf.estimate(u)
    assert own.total == pytest.approx(np.linalg.norm([own.spatial, own.parametric, own.tail]))


def test_a_mode_of_tiny_support_is_found():
    mesh = cf.Mesh.rectangle(cells=64).with_regions({"speck": lambda x: np.hypot(x[0] - 0.2, x[1] - 0.7) < 0.012})
    field = cf.AffineField(0, [{"speck": 1.0}, 1e-4], cf.Uniform())
    estimate = cf.estimate(cf.solve(cf.Diffusion(mesh, cf.exp(field), source=1), [[0, 0]]))
    assert estimate.detail[int(estimate.index_indicators.argmax())] == (1, 0)


@pytest.mark.parametrize("where", ["source", "dirichlet", "neumann", "robin"])
def test_random_data_outside_the_index_set_is_estimated_exactly(where):
    noise = cf.AffineField(0, [lambda x: 1 + x[0] * x[1]], cf.Uniform(-3, 3))
    data = {"source": noise, "dirichlet": noise, "neumann": {"top": noise}, "robin": {"top": (3, noise)}}
    problem = cf.Diffusion(SQUARE, 2, **{where: data[where]})
    assert cf.estimate(cf.solve(problem, [[0]])).parametric == pytest.approx(cf.solve(problem, [[0], [1]]).energy)


def test_a_random_shift_of_the_boundary_values_reaches_the_variance():
    problem = cf.Diffusion(SQUARE, 1, source=1, dirichlet=cf.AffineField(0, [1], cf.Normal(0, 2)))
    assert cf.adapt(problem, rtol=0.1).solution.std() == pytest.approx(2, rel=1e-3)


def test_a_coefficient_that_is_even_in_its_parameter_activates_it():
    problem = cf.Diffusion(SQUARE, cf.Parametric(lambda x, y: 1 + 2 * y[0] ** 2 + 0 * x[0], [cf.Uniform()]), source=1)
    result = cf.adapt(problem, rtol=5e-3, order=2)
    harmonic_mean = np.sqrt(2) / np.arctan(np.sqrt(2))
    exact = 0.035144253738788 / harmonic_mean
    assert effectivities(result.history, exact).min() > 0.8
    assert result.estimate.projection < 1e-6


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"detail": [[0, 0], [2, 0]]}, r"overlap.*\(0, 0\)"),
        ({"detail": [[1, 1, 1]]}, "2 parameters"),
        ({"form": "B2"}, "form"),
        ({"as_published": True}, "square cells"),
    ],
)
def test_bad_arguments(arguments, cause):
    u = cf.solve(cf.Diffusion(SQUARE, cf.cosine_field(0.3, terms=2), source=1), cf.IndexSet.total_degree(2, 1))
    with pytest.raises(ValueError, match=cause):
        cf.estimate(u, **arguments)


def test_the_papers_detail_set_reaches_parameters_that_the_indices_lack():
    u = cf.solve(cf.Diffusion(SQUARE, cf.exp(cf.cosine_field(0.3, terms=2)), source=1), [[0, 0]])
    assert cf.estimate(u, form="B0").detail == cf.IndexSet.total_degree(2, 2) - u.indices
