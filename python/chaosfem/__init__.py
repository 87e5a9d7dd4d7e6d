"""Adaptive stochastic Galerkin finite elements for diffusion with uncertain coefficients."""

from . import gallery
from ._adaptive.contributions import Estimate
from ._adaptive.estimate import estimate
from ._adaptive.history import Result
from ._adaptive.loop import adapt
from ._adaptive.strategy import Strategy
from ._errors import ConvergenceError, Error, FileFormatError, TooLargeError, Warning
from ._files.archive import load
from ._galerkin.problem import Diffusion
from ._geometry.functions import CellData, NodeData
from ._geometry.mesh import Mesh
from ._random.covariance import Exponential, Matern, SeparableExponential, SquaredExponential
from ._random.distributions import Normal, TruncatedNormal, Uniform
from ._random.field_coefficients import exp, lognormal_parameters, square
from ._random.fields import AffineField, cosine_field
from ._random.indices import IndexSet
from ._random.karhunen_loeve import karhunen_loeve
from ._random.parametric import Parametric
from ._results.expansion import Expansion
from ._results.quantities import Average, Flux, PointValue
from ._results.solution import Solution
from ._solve import assemble, solve

__version__ = "0.1.0"

__all__ = [
    "AffineField",
    "Average",
    "CellData",
    "ConvergenceError",
    "Diffusion",
    "Error",
    "Estimate",
    "Expansion",
    "Exponential",
    "FileFormatError",
    "Flux",
    "IndexSet",
    "Matern",
    "Mesh",
    "NodeData",
    "Normal",
    "Parametric",
    "PointValue",
    "Result",
    "SeparableExponential",
    "Solution",
    "SquaredExponential",
    "Strategy",
    "TooLargeError",
    "TruncatedNormal",
    "Uniform",
    "Warning",
    "adapt",
    "assemble",
    "cosine_field",
    "estimate",
    "exp",
    "gallery",
    "karhunen_loeve",
    "load",
    "lognormal_parameters",
    "solve",
    "square",
]
