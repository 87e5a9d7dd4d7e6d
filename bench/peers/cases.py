"""The four problems."""

from collections.abc import Callable
from dataclasses import dataclass

import chaosfem as cf

CORES = 2
QUADRATURE = 2
"""Two Gauss points along each axis of a quadrilateral or hexahedron, and three points in a triangle."""


@dataclass(frozen=True)
class Case:
    title: str
    build: Callable[[int], cf.Diffusion]
    """From the number of cells along a side."""
    cells: int
    coarse_cells: int
    """For `--quick`, and for the searches that are not timed."""
    reference_rtol: float
    source: float = 1.0
    heads: tuple[tuple[str, float], ...] = ()
    """Dirichlet values by boundary. Without any, all of the boundary is at zero."""


def _exp_kl(cells: int) -> cf.Diffusion:
    return cf.gallery.bespalov_xu("kl", "exp", 1.0, terms=5, cells=cells)


def _darcy(cells: int) -> cf.Diffusion:
    return cf.gallery.darcy(terms=20, cells=cells)


def _cookies(cells: int) -> cf.Diffusion:
    return cf.gallery.cookies(cells=cells)


def _cube(cells: int) -> cf.Diffusion:
    mesh = cf.Mesh.box(cells=cells)
    field = cf.karhunen_loeve(mesh, cf.Matern(std=0.5, length=1.0, nu=2.5), terms=8, distribution=cf.Uniform())
    return cf.Diffusion(mesh, cf.exp(field), source=1)


CASES = {
    "kl": Case("exp KL, 5 terms", _exp_kl, 64, 16, 1e-4),
    "darcy": Case("Darcy, 20 terms", _darcy, 64, 16, 3e-4, source=0.0, heads=(("left", 1.0), ("right", 0.0))),
    "cookies": Case("Cookies, 9 terms", _cookies, 96, 24, 4e-5),
    "cube": Case("3D log-uniform, 8 terms", _cube, 20, 6, 2e-4),
}
