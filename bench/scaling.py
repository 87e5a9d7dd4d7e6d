"""How cost grows with the mesh, the threads and the declared parameters: `python -m bench.scaling [PART ...]`."""

import argparse
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import chaosfem as cf

from . import real_size
from .measure import best_seconds, in_new_process, print_table, status_bytes

INDICES = cf.IndexSet.total_degree(5, 2)


def _refined(mesh: cf.Mesh, times: int) -> cf.Mesh:
    return _refined(mesh.refined(), times - 1) if times else mesh


def _graded(points: int) -> cf.Mesh:
    """The L-shape after many small steps of local refinement."""
    mesh = cf.gallery.l_shape().mesh
    while len(mesh.points) < points:
        corners = mesh.points[mesh.cells]
        urgency = np.ptp(corners, axis=1).sum(axis=1) / np.linalg.norm(corners.mean(axis=1), axis=1) ** 0.5
        mesh = mesh.refined(np.argsort(-urgency)[: len(urgency) // 12])
    return mesh


def _solve(mesh: cf.Mesh, threads: int | None = None, indices: cf.IndexSet = INDICES) -> cf.Solution:
    """On a copy, which has computed nothing yet."""
    fresh = mesh.with_regions({})
    return cf.solve(cf.Diffusion(fresh, cf.exp(cf.cosine_field(0.5, terms=5)), source=1), indices, threads=threads)


def meshes() -> None:
    coarse = cf.Mesh.rectangle(cells=9, cell_type="triangle")
    pairs: dict[str, Callable[[], tuple[cf.Mesh, cf.Mesh]]] = {
        "Refined uniformly": lambda: (_refined(coarse, 4), _refined(coarse, 6)),
        "Refined locally": lambda: (_graded(20_000), _graded(340_000)),
        "Imported": lambda: (real_size.scattered_mesh(140), real_size.scattered_mesh(564)),
        "Hexahedra": lambda: (cf.Mesh.box(cells=22), cf.Mesh.box(cells=57)),
        "Tetrahedra": lambda: (cf.Mesh.box(cells=22, cell_type="tetra"), cf.Mesh.box(cells=57, cell_type="tetra")),
    }

    def rows() -> Iterator[list[str]]:
        for name, build in pairs.items():
            pair = build()
            seconds = best_seconds(*(partial(_solve, mesh) for mesh in pair), repeats=3)
            costs = [1e9 * time / (len(mesh.points) * len(INDICES)) for time, mesh in zip(seconds, pair, strict=True)]
            nodes = " → ".join(f"{len(mesh.points):,}" for mesh in pair)
            yield [name, nodes, f"{costs[0]:.0f} → {costs[1]:.0f}", f"{costs[1] / costs[0]:.2f}x"]

    print_table(["Mesh", "Nodes", "ns per unknown", "Growth"], rows())


def neighbour() -> None:
    """Default runs beside a process that keeps one core busy."""
    keep = cf.Strategy(refinement="none")
    works: dict[str, Callable[..., object]] = {
        "Darcy, to 2e-2": partial(cf.adapt, cf.gallery.darcy(), rtol=2e-2),
        "Darcy, order 2, to 5e-4": partial(cf.adapt, cf.gallery.darcy(), rtol=5e-4, order=2),
        "L-shape, to 1e-2": partial(cf.adapt, cf.gallery.l_shape(), rtol=1e-2),
        "Plate, to 2e-2": partial(cf.adapt, real_size.plate(), rtol=2e-2, strategy=keep),
    }
    rows = []
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as busy:
        try:
            for name, work in works.items():
                one, default = best_seconds(partial(work, progress=False, threads=1), partial(work, progress=False))
                rows.append([name, f"{one:.2f}", f"{default:.2f}", f"{default / one:.2f}x"])
        finally:
            busy.kill()
    print_table(["Adaptive run", "One thread, s", "Default, s", "Ratio"], rows)


def iterations() -> None:
    def counts(build: Callable[..., cf.Diffusion]) -> Iterator[int]:
        terms = len(build().parameters)
        yield cf.solve(build().at(np.zeros(terms)), rtol=1e-6).iterations
        for std in (0.7, 1.5):
            yield cf.solve(build(std=std), cf.IndexSet.total_degree(terms, 2), rtol=1e-6).iterations

    rows = ([build.__name__.title(), *counts(build)] for build in (real_size.plate, real_size.part, real_size.aquifer))
    print_table(["Problem", "Without randomness", "Std of log T 0.7", "1.5"], rows)


def anisotropy() -> None:
    """Iterations with one principal value a hundredth of the others."""
    k = cf.exp(cf.cosine_field(0.5, terms=2))
    meshes = {
        "Triangles": cf.Mesh.rectangle(cells=150, cell_type="triangle"),
        "Quadrilaterals": cf.Mesh.rectangle(cells=150),
        "Tetrahedra": cf.Mesh.box(cells=24, cell_type="tetra"),
        "Hexahedra": cf.Mesh.box(cells=24),
    }

    def counts(mesh: cf.Mesh) -> Iterator[int]:
        values = [*[k] * (mesh.dim - 1), k / 100]
        oblique, _ = np.linalg.qr(np.random.default_rng(5).normal(size=(mesh.dim, mesh.dim)))
        for coefficient in (k, cf.Anisotropic(*values), cf.Anisotropic(*values, axes=oblique)):
            problem = cf.Diffusion(mesh, coefficient, source=1, dirichlet={"left": 0})
            yield cf.solve(problem, cf.IndexSet.total_degree(2, 2), rtol=1e-6).iterations

    rows = ([name, f"{len(mesh.points):,}", *counts(mesh)] for name, mesh in meshes.items())
    print_table(["Cells", "Nodes", "Isotropic", "Axes along the grid", "Oblique axes"], rows)


def terms() -> None:
    def run(transform: Callable[[cf.AffineField], object], tol: float, count: int) -> None:
        mesh = cf.Mesh.rectangle(cells=8, cell_type="triangle")
        cf.adapt(cf.Diffusion(mesh, transform(cf.cosine_field(0.547, terms=count)), source=1), tol=tol, progress=False)

    def rows() -> Iterator[list[str]]:
        for name, transform in (("Affine", lambda field: field), ("exp", cf.exp)):
            for tol in (1e-2, 2e-3):
                few, many = best_seconds(*(partial(run, transform, tol, count) for count in (100, 1000)))
                yield [name, f"{tol:.0e}", f"{few:.3f}", f"{many:.3f}", f"{many / few:.2f}x"]

    print_table(["Cosine field", "tol", "100 terms, s", "1,000 terms, s", "Ratio"], rows())


def _million_nodes() -> None:
    cf.solve(cf.gallery.bespalov_xu("kl", "exp", 1.0, cells=999), INDICES)


def _many_terms() -> None:
    mesh = cf.Mesh.rectangle(cells=4, cell_type="triangle")
    field = cf.karhunen_loeve(mesh, cf.Matern(0.5, 0.5, 2.5), terms=200)
    assert cf.adapt(cf.Diffusion(mesh, cf.exp(field), source=1), rtol=2e-2, order=2, progress=False).converged


def _fine_expansion() -> None:
    cf.karhunen_loeve(cf.Mesh.rectangle(cells=447, cell_type="triangle"), cf.Matern(1, 0.5, 2.5), terms=100)


def _to_moments(pose: Callable[[], cf.Diffusion], order: int, tol: float) -> None:
    u = cf.adapt(pose(), tol=tol, order=order, progress=False).solution
    u.mean()
    u.std()


def _seconds_and_peak(job: Callable[[], None]) -> list[str]:
    (seconds,) = best_seconds(job, repeats=1)
    return [f"{seconds:.1f}", f"{status_bytes('VmHWM') / 1e9:.2f}"]


def _print_peaks(jobs: dict[str, Callable[[], None]]) -> None:
    rows = ([name, *in_new_process(_seconds_and_peak, job)] for name, job in jobs.items())
    print_table(["Job", "s", "Peak GB"], rows)


def memory() -> None:
    jobs = {
        "Solve: a million bilinear nodes, 21 indices": _million_nodes,
        "Adaptive run: 200 lognormal Matérn terms, order 2, rtol 2e-2": _many_terms,
        "Karhunen-Loève: 100 Matérn terms, 200,704 nodes": _fine_expansion,
    }
    _print_peaks(jobs)


def refinement() -> None:
    jobs = {
        "L-shape": partial(_to_moments, cf.gallery.l_shape, order=1, tol=1.7e-3),
        "L-shape, order 2": partial(_to_moments, cf.gallery.l_shape, order=2, tol=8.2e-5),
        "Darcy, order 2": partial(_to_moments, cf.gallery.darcy, order=2, tol=1.25e-4),
        "Corner": partial(_to_moments, real_size.corner, order=1, tol=4e-2),
        "Corner, order 2": partial(_to_moments, real_size.corner, order=2, tol=6.9e-3),
    }
    _print_peaks(jobs)


if __name__ == "__main__":
    tables = (meshes, iterations, anisotropy, neighbour, terms, memory, refinement)
    parts = {part.__name__: part for part in tables}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - parts.keys():
        parser.error(f"unknown parts: {', '.join(unknown)}")
    for part in chosen:
        parts[part]()
