"""Adaptive stochastic Galerkin finite elements for diffusion with uncertain coefficients."""

from ._base import threads as _threads  # isort: skip  # noqa: F401  It loads the core, so it comes first.
from . import gallery
from ._api.adapt import adapt
from ._api.apply import apply
from ._api.bounds import bound, bracket
from ._api.calibrate import Observed, calibrate
from ._api.check import check
from ._api.coefficients import (
    Anisotropic,
    Parametric,
    derived,
    exp,
    lognormal,
    lognormal_parameters,
    loguniform,
    square,
)
from ._api.correlated import correlated
from ._api.ensemble import Ensemble
from ._api.estimate import Estimate, estimate
from ._api.expansion import Expansion
from ._api.facade import claim as _claim
from ._api.fields import AffineField, Parameter, cosine_field
from ._api.gaussian_field import gaussian_field
from ._api.indices import IndexSet
from ._api.karhunen_loeve import karhunen_loeve
from ._api.load import load
from ._api.mesh import Mesh
from ._api.nonlinear import Drain, Nonlinear, Radiation, River, Unconfined
from ._api.problem import Diffusion
from ._api.quantities import Average, Flux, Gradient, Leakage, Maximum, Minimum, PointValue, Storage
from ._api.result import Result
from ._api.sample import sample
from ._api.samples import Samples
from ._api.series import Series
from ._api.solution import Solution
from ._api.solve import assemble, solve
from ._api.spatial import CellData, NodeData
from ._api.strategy import Strategy
from ._api.wells import Well
from ._api.worth import data_worth
from ._base.errors import ConvergenceError, Error, FileFormatError, TooLargeError, Warning
from ._chaos.laws.distributions import Normal, TruncatedNormal, Uniform
from ._fields.kl.covariance import Exponential, Matern, SeparableExponential, SquaredExponential

__version__ = "0.1.0"

__all__ = [
    "AffineField",
    "Anisotropic",
    "Average",
    "CellData",
    "ConvergenceError",
    "Diffusion",
    "Drain",
    "Ensemble",
    "Error",
    "Estimate",
    "Expansion",
    "Exponential",
    "FileFormatError",
    "Flux",
    "Gradient",
    "IndexSet",
    "Leakage",
    "Matern",
    "Maximum",
    "Mesh",
    "Minimum",
    "NodeData",
    "Nonlinear",
    "Normal",
    "Observed",
    "Parameter",
    "Parametric",
    "PointValue",
    "Radiation",
    "Result",
    "River",
    "Samples",
    "SeparableExponential",
    "Series",
    "Solution",
    "SquaredExponential",
    "Storage",
    "Strategy",
    "TooLargeError",
    "TruncatedNormal",
    "Unconfined",
    "Uniform",
    "Warning",
    "Well",
    "adapt",
    "apply",
    "assemble",
    "bound",
    "bracket",
    "calibrate",
    "check",
    "correlated",
    "cosine_field",
    "data_worth",
    "derived",
    "estimate",
    "exp",
    "gallery",
    "gaussian_field",
    "karhunen_loeve",
    "load",
    "lognormal",
    "lognormal_parameters",
    "loguniform",
    "sample",
    "solve",
    "square",
]


_claim([globals()[name] for name in __all__ if name != "gallery"])
