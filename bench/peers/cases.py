"""The problems whose mesh is kept: four small ones, and three of the size that users have."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import chaosfem as cf

from .. import real_size

CORES = 2
QUADRATURE = 2
"""Two Gauss points along each axis of a quadrilateral or hexahedron, three points in a triangle, and four in a
tetrahedron."""
ONE_POINT = 1

SMALL_SOLVERS = ("Jacobi CG", "SuperLU CG", "band CG")
LARGE_SOLVERS = {2: ("SuperLU CG", "multigrid CG"), 3: ("Jacobi CG", "multigrid CG")}
"""By dimension. A band is too wide on these meshes, and in 3D a factorisation takes seconds."""


@dataclass(frozen=True)
class Case:
    title: str
    build: Callable[[], cf.Diffusion]
    build_coarse: Callable[[], cf.Diffusion]
    """For `--quick`, and for the searches that are not timed."""
    reference_rtol: float
    solvers: tuple[str, ...] = SMALL_SOLVERS
    quadrature: int = QUADRATURE
    """Of the sampling peers and of `solve`."""

    @property
    def is_large(self) -> bool:
        return self.solvers != SMALL_SOLVERS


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
    "kl": Case("exp KL, 5 terms", partial(_exp_kl, 64), partial(_exp_kl, 16), 1e-4),
    "darcy": Case("Darcy, 20 terms", partial(_darcy, 64), partial(_darcy, 16), 3e-4),
    "cookies": Case("Cookies, 9 terms", partial(_cookies, 96), partial(_cookies, 24), 4e-5),
    "cube": Case("3D log-uniform, 8 terms", partial(_cube, 20), partial(_cube, 6), 2e-4),
    "plate": Case("Plate", real_size.plate, partial(real_size.plate, 0.05), 2e-3, LARGE_SOLVERS[2], ONE_POINT),
    "part": Case("Part", real_size.part, partial(real_size.part, 0.12), 2e-3, LARGE_SOLVERS[3], ONE_POINT),
    "aquifer": Case("Aquifer", real_size.aquifer, partial(real_size.aquifer, 13), 2e-3, LARGE_SOLVERS[3]),
}
