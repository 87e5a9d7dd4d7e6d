"""Adaptive stochastic Galerkin finite elements for diffusion with uncertain coefficients."""

from . import gallery
from ._adapt.history import Result
from ._adapt.loop import adapt
from ._adapt.strategy import Strategy
from ._api.solve import assemble, solve
from ._base.errors import ConvergenceError, Error, FileFormatError, TooLargeError, Warning
from ._chaos.indices import IndexSet
from ._chaos.laws.distributions import Normal, TruncatedNormal, Uniform
from ._estimators.contributions import Estimate
from ._estimators.estimate import estimate
from ._fields.affine import AffineField, cosine_field
from ._fields.field_coefficients import exp, lognormal_parameters, square
from ._fields.kl.covariance import Exponential, Matern, SeparableExponential, SquaredExponential
from ._fields.kl.karhunen_loeve import karhunen_loeve
from ._fields.parametric import Parametric
from ._galerkin.problem import Diffusion
from ._mesh.functions import CellData, NodeData
from ._mesh.mesh import Mesh
from ._output.archive import load
from ._results.expansion import Expansion
from ._results.quantities import Average, Flux, PointValue
from ._results.solution import Solution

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
