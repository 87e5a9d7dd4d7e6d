"""The reference solution, and errors against it."""

from typing import NamedTuple

import numpy as np
import skfem
from skfem.models import mass

import chaosfem as cf

from ..measure import Floats
from .assembler import skfem_mesh
from .cases import CORES, QUADRATURE


class Moments(NamedTuple):
    mean: Floats
    std: Floats

    @classmethod
    def of(cls, solution: cf.Solution) -> "Moments":
        return cls(solution.mean(), solution.std())


class Reference:
    """A Galerkin solution on the problem's mesh, with an index set far beyond the accuracies that are measured."""

    def __init__(self, problem: cf.Diffusion, indices: cf.IndexSet, rtol: float = 1e-7) -> None:
        self.solution = cf.solve(problem, indices, rtol=rtol, quadrature=QUADRATURE, threads=CORES)
        self.moments = Moments.of(self.solution)
        mesh = skfem_mesh(problem.mesh)
        self._mass = mass.assemble(skfem.Basis(mesh, mesh.elem(), intorder=2))
        self.mean_norm, self.std_norm = map(self.norm, self.moments)

    def norm(self, field: Floats) -> float:
        """In L²."""
        return float(np.sqrt(field @ (self._mass @ field)))

    def error(self, moments: Moments, against: Moments | None = None) -> float:
        """The larger of the relative errors in the mean and in the standard deviation."""
        mean, std = against or self.moments
        return max(self.norm(moments.mean - mean) / self.mean_norm, self.norm(moments.std - std) / self.std_norm)
