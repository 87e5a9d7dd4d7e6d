"""Every public call gives on an odd but valid mesh what it gives on the clean equivalent."""

import math
import warnings
from dataclasses import dataclass, replace

import meshio
import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy.sparse.linalg import cg

import chaosfem as cf
from chaosfem import _core
from support.manufactured import unit_mesh
from support.unstructured import shuffled

each_cell_type = pytest.mark.parametrize("cell_type", ["triangle", "quad", "tetra", "hex"])
INDICES = cf.IndexSet.total_degree(2, 2)


@pytest.fixture(autouse=True, scope="module")
def poisoned_memory():
    """Entries that nobody fills become NaN, or numbers that no array has as an index."""

    def poisoning(allocate):
        def poisoned(*arguments, **options):
            array = allocate(*arguments, **options)
            if array.dtype.kind in "fiu":
                array.fill(np.nan if array.dtype.kind == "f" else np.iinfo(array.dtype).max)
            return array

        return poisoned

    with pytest.MonkeyPatch.context() as patch:
        for module, name in ((np, "empty"), (np, "empty_like"), (_core, "empty")):
            patch.setattr(module, name, poisoning(getattr(module, name)))
        yield


@dataclass(frozen=True)
class Case:
    """A unit square or cube, and what makes its mesh odd. A second part is a copy, with the same data."""

    intervals: int = 2
    """Zero stands for a single cell."""
    order: int = 1
    all_fixed: bool = False
    unused: int = 0
    is_shuffled: bool = False
    second_part: float = 0
    """Its shift along every axis. At one it shares a vertex with the first part."""
    origin: float = 0
    seed: int = 0

    @property
    def parts(self):
        return 2 if self.second_part else 1

    @property
    def fixes_all(self):
        # A vertex that two parts share must be fixed, or they would not be independent.
        return self.all_fixed or (self.second_part == 1 and not self.intervals)

    def clean(self):
        return Case(self.intervals, self.order, self.fixes_all)

    def local(self, x):
        """The coordinates within the part."""
        x = x - self.origin
        return x - self.second_part * (x.mean(axis=0) > 1)

    def probe(self, dim):
        return self.origin + self.second_part + np.array([0.81, 0.43, 0.17])[:dim]

    def mesh(self, cell_type):
        grid = unit_mesh(cell_type, self.intervals or 1)
        cells = grid.cells if self.intervals else grid.cells[:1]
        corners = np.concatenate([grid.points[cells] + part * self.second_part for part in range(self.parts)])
        points, cells = np.unique(corners.reshape(-1, grid.dim), axis=0, return_inverse=True)

        # Unused points lie in or near the domain, on a point that is used, or at zero, which may be far away.
        generator = np.random.default_rng(self.seed)
        spare = generator.uniform(-0.5, 1.5, (self.unused, grid.dim))
        spare[3:] = points[-1]
        spare[4:] = -self.origin
        places = np.sort([0, len(points), *generator.integers(len(points), size=3)][: self.unused]).astype(int)
        numbers = np.arange(len(points)) + np.searchsorted(places, np.arange(len(points)), "right")
        points = np.insert(points, places, spare, axis=0)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* are in no cell")
            mesh = cf.Mesh(points + self.origin, numbers[cells].reshape(corners.shape[:2]))
            mesh = shuffled(mesh, self.seed) if self.is_shuffled else mesh
        return mesh.with_boundaries({"fixed": lambda x: (self.local(x)[0] % 1 == 0) | self.fixes_all})

    def problem(self, mesh):
        conductivity = cf.AffineField(1, [lambda x: 0.3 * self.local(x)[1]], cf.Uniform())
        fixed = {"fixed": lambda x: self.local(x)[0] - self.local(x)[1]}
        return cf.Diffusion(mesh, conductivity, source=cf.Normal(2, 0.5), dirichlet=fixed)


cases = st.builds(
    Case,
    intervals=st.sampled_from([2, 1, 0]),
    order=st.sampled_from([1, 2]),
    all_fixed=st.booleans(),
    unused=st.integers(0, 5),
    is_shuffled=st.booleans(),
    second_part=st.sampled_from([0, 1, 2]),
    origin=st.sampled_from([0, 5e6]),
    seed=st.integers(0, 99),
)
ODDEST = Case(unused=5, is_shuffled=True, second_part=1, origin=5e6)


def few(count):
    return settings(max_examples=count, phases=[Phase.explicit, Phase.generate])


def assert_alike(measure, case, cell_type, tolerance, **looser):
    found, expected = (measure(each, each.mesh(cell_type)) for each in (case, case.clean()))
    for name, value in expected.items():
        assert np.isfinite(value).all(), name
        allowed = looser.get(name, tolerance) * np.abs(value).max() + 1e-8
        np.testing.assert_allclose(found[name], value, 0, allowed, err_msg=name)


def moments(expansion):
    return np.array([expansion.mean(), expansion.std()])


def summary(case, u):
    return {
        "energy": u.energy / math.sqrt(case.parts),
        "at": moments(u.at(case.probe(u.mesh.dim))),
        "average": moments(u.quantity(cf.Average())),
        "outflow": moments(u.quantity(cf.Flux("fixed"))) / case.parts,
    }


def is_unused(mesh):
    return ~np.isin(np.arange(len(mesh.points)), mesh.cells)


@each_cell_type
@few(5)
@given(cases)
@example(ODDEST)
def test_solutions(cell_type, case):
    def measure(case, mesh):
        problem = case.problem(mesh)
        u = cf.solve(problem, INDICES, order=case.order)
        assert not u.modes[: len(mesh.points)][is_unused(mesh)].any()
        system = cf.assemble(problem, INDICES, order=case.order)
        vector, _ = cg(system.operator, system.rhs, M=system.preconditioner, rtol=1e-11)
        return summary(case, u) | {
            "assemble": system.solution(vector).energy / math.sqrt(case.parts),
            "check": cf.check(u, cf.Average(), samples=2).quantity_errors,
            "arithmetic": moments((2 * u - u).at(case.probe(mesh.dim))),
        }

    assert_alike(measure, case, cell_type, 1e-5)


@each_cell_type
@few(2)
@given(cases)
@example(ODDEST)
def test_estimates_bounds_and_fluxes(cell_type, case):
    def measure(case, mesh):
        u = cf.solve(case.problem(mesh), INDICES, order=case.order)
        start = case.origin + case.second_part + np.array([0.3, 0.2, 0.1])[: mesh.dim]
        tracks = u.track(start, porosity=0.3, samples=2)
        return {
            "estimate": cf.estimate(u).total / math.sqrt(case.parts),
            "bound": cf.bound(u) / math.sqrt(case.parts),
            "bracket": cf.bracket(u, cf.Average()),
            "flux_at": moments(u.flux_at(case.probe(mesh.dim))),
            "track": tracks.times,
        }

    # These come from iterations that stop early, so they depend on the cells' order to within the mesh's own error.
    assert_alike(measure, case, cell_type, 0.02, bracket=0.05, flux_at=0.1, track=0.3)


@each_cell_type
@few(4)
@given(cases, st.sampled_from(["auto", "uniform", "none"]), st.booleans())
@example(ODDEST, "auto", False)
@example(replace(ODDEST, order=2), "auto", True)
def test_adaptive_runs(cell_type, case, refinement, has_goal):
    rtol = (0.15 if cell_type in ("triangle", "quad") else 0.35) / case.order**2

    def run(case):
        problem = case.problem(case.mesh(cell_type))
        goal = cf.Average() if has_goal else None
        result = cf.adapt(problem, rtol=rtol, order=case.order, goal=goal, strategy=cf.Strategy(refinement=refinement))
        assert result.converged
        u = result.solution
        assert not u.modes[: len(u.mesh.points)][is_unused(u.mesh)].any()
        return u.quantity(goal).mean() if goal else u.energy / math.sqrt(case.parts)

    # Ties may lead the two runs to different meshes.
    assert run(case) == pytest.approx(run(case.clean()), rel=rtol, abs=1e-9)


@pytest.mark.parametrize(("intervals", "refinement"), [(72, "none"), (2, "auto")])
def test_modes_on_coarse_levels(intervals, refinement, tmp_path):
    def measure(case, mesh):
        field = cf.AffineField(0, [lambda x, m=m: 0.6 / m * np.cos(m * x[m % 2]) for m in range(1, 7)], cf.Normal())
        problem = cf.Diffusion(mesh, cf.exp(field), source=1, dirichlet={"fixed": 0})
        result = cf.adapt(problem, rtol=0.04, strategy=cf.Strategy(refinement=refinement))
        assert result.history[-1].unknowns < 0.8 * result.history[-1].dofs
        result.solution.save(tmp_path / "u")
        u = cf.load(tmp_path / "u", problem)
        assert not u.std()[is_unused(u.mesh)].any()
        return summary(case, u) | {"largest std": u.std().max()}

    assert_alike(measure, Case(intervals, unused=5, is_shuffled=True), "triangle", 0.04)


@each_cell_type
@few(4)
@given(cases)
@example(ODDEST)
def test_finer_meshes_and_data_on_meshes(cell_type, case):
    def measure(case, mesh):
        centres = case.local(mesh.points[mesh.cells].mean(axis=1).T)
        conductivity = cf.CellData(mesh, 1 + centres[0].round(6))
        # Values at unused points must not matter.
        source = cf.NodeData(mesh, np.where(is_unused(mesh), 1e9, 1))
        found = {}
        for name, finer in {"refined": mesh.refined(), "marked": mesh.triangulated().refined([0])}.items():
            u = cf.solve(cf.Diffusion(finer, conductivity, source=source, dirichlet={"fixed": 0}), order=case.order)
            found[name] = u.quantity(cf.Flux("fixed")).mean() / case.parts
        u = cf.solve(cf.Diffusion(mesh, conductivity, source=source, dirichlet={"fixed": 0}), order=case.order)
        return found | summary(case, u)

    assert_alike(measure, case, cell_type, 1e-5)


@each_cell_type
@few(2)
@given(case=cases)
@example(case=ODDEST)
def test_files(cell_type, case, tmp_path_factory):
    folder = tmp_path_factory.mktemp("odd")
    problem = case.problem(case.mesh(cell_type))
    u = cf.solve(problem, INDICES, order=case.order)
    u.save(folder / "u.chaosfem")
    loaded = cf.load(folder / "u.chaosfem", problem)
    np.testing.assert_array_equal(loaded.modes, u.modes)
    assert cf.estimate(loaded).total == pytest.approx(cf.estimate(u).total)

    u.write(folder / "u.vtu", flux=True)
    written = meshio.read(folder / "u.vtu")
    np.testing.assert_array_equal(written.point_data["mean"], u.mean())
    assert all(np.isfinite(values).all() for values in written.point_data.values())
    assert all(np.isfinite(values).all() for values in written.cell_data.values())


@pytest.mark.parametrize(
    "cell_type", ["triangle", *(pytest.param(name, marks=pytest.mark.slow) for name in ("quad", "tetra", "hex"))]
)
def test_random_fields_and_pictures(cell_type):
    def measure(case, mesh):
        field = cf.karhunen_loeve(mesh, cf.SquaredExponential(1, 2), terms=1 + mesh.dim)
        mesh.plot()
        plane = ("z", case.origin + 0.3) if mesh.dim == 3 else None
        figure = cf.solve(case.problem(mesh), [(0, 0)]).plot(plane=plane)
        pixels = figure.axes[0].images[0].get_array()
        pyplot.close("all")
        return {
            "eigenvalues": field.eigenvalues,
            "field": field.at(case.probe(mesh.dim)).std(),
            "pixels": pixels[1:-1, 1:-1].filled(np.nan),
        }

    assert_alike(measure, replace(ODDEST, second_part=0), cell_type, 1e-4)


@each_cell_type
@pytest.mark.parametrize("order", [1, 2])
def test_a_single_cell_with_all_sides_fixed_holds_a_linear_solution(cell_type, order):
    case = Case(intervals=0, unused=3)
    mesh = case.mesh(cell_type)
    problem = cf.Diffusion(mesh, cf.Uniform(1, 3), dirichlet=lambda x: 2 * x[0])
    result = cf.adapt(problem, rtol=0.01, order=order)
    point = case.probe(mesh.dim)
    assert result.converged
    np.testing.assert_allclose(moments(result.solution.at(point)), [2 * point[0], 0], atol=1e-9)
    np.testing.assert_allclose(moments(result.solution.flux_at(point)[0]), [-4, 2 / math.sqrt(3)], rtol=1e-6)
    assert cf.bound(result.solution) < 1e-6
