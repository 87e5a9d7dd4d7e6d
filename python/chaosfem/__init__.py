"""Adaptive stochastic Galerkin finite elements for diffusion with uncertain coefficients."""

from ._errors import Error, Warning
from ._random.distributions import Normal, TruncatedNormal, Uniform

__all__ = ["Error", "Normal", "TruncatedNormal", "Uniform", "Warning"]
