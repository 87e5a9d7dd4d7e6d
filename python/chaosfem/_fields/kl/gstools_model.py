"""GSTools' covariance models as priors. The package is never imported: whoever has a model has loaded it."""

import copy
import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.errors import InputError
from ..._base.types import Floats
from ..._mesh.mesh import Mesh
from .covariance import Exponential, Matern, SquaredExponential, Stationary
from .frame import Frame
from .prior import Prior

# A built-in covariance replaces a model if they agree to this share of the variance, at so many of its lengths.
_AGREEMENT = 1e-12
_COMPARED_LAGS = (0.0, 0.03, 0.3, 1.0, 3.0)


def is_gstools_model(covariance: object) -> bool:
    return isinstance(covariance, getattr(sys.modules.get("gstools"), "CovModel", ()))


def gstools_prior(model: Any, mesh: Mesh) -> Prior:
    if model.latlon or model.temporal:
        raise InputError("a GSTools model must be one of Cartesian space, with latlon=False and temporal=False")
    if model.var <= 0:
        raise InputError("the GSTools model has no variance but its nugget, and a nugget has no expansion")
    axes, ratios = _principal_axes(model, mesh.dim)
    frame = None if np.array_equal(axes, np.eye(mesh.dim)) else Frame(mesh.points.min(axis=0), axes)
    # The copy keeps the field as it is if the user fits the model again.
    covariance = _built_in(model, ratios) or _ModelCovariance(copy.deepcopy(model), ratios)
    return Prior(covariance, frame, float(model.nugget))


@dataclass(frozen=True, eq=False)
class _ModelCovariance:
    """A model without its nugget, in coordinates along its principal axes."""

    model: Any
    ratios: Floats

    def __call__(self, first: Floats, second: Floats) -> Floats:
        from scipy.spatial.distance import cdist

        # Subtracting before scaling keeps the digits of points far from the origin.
        distances = cdist((first - second[0]) / self.ratios, (second - second[0]) / self.ratios)
        return np.reshape(self.model.covariance(distances.ravel()), distances.shape)


def _principal_axes(model: Any, dim: int) -> tuple[Floats, Floats]:
    """The axes as rows, and the correlation length along each over that along the first."""
    # GSTools' default is 3D, and an isotropic model is the same in any plane.
    if model.dim >= dim and (np.asarray(model.anis) == 1).all():
        return np.eye(dim), np.ones(dim)
    if model.dim != dim:
        raise InputError(f"the GSTools model has dim={model.dim}, but the mesh is {dim}D; make it with dim={dim}")
    ratios = np.append(1.0, model.anis)
    if not np.any(model.angles):
        return np.eye(dim), ratios
    return ratios[:, None] * model.isometrize(np.eye(dim)), ratios


def _built_in(model: Any, ratios: Floats) -> Stationary | None:
    """The same covariance as one of ours, which is faster and needs no samples."""
    name = type(model).__name__
    if name not in ("Exponential", "Gaussian", "Matern"):
        return None
    std = math.sqrt(model.var)
    lengths = model.len_rescaled * ratios
    candidates: list[Stationary] = [Exponential(std, tuple(lengths)), SquaredExponential(std, tuple(lengths / 2**0.5))]
    if name == "Matern":
        # GSTools takes the limit for a large ν.
        candidates = [Matern(std, tuple(lengths * 2**0.5), nu) for nu in (model.nu, math.inf)]

    distances = lengths[0] * np.array(_COMPARED_LAGS)
    along_first_axis = np.outer(distances, np.eye(len(ratios))[0])
    for candidate in candidates:
        values = candidate(along_first_axis[:1], along_first_axis)[0]
        if np.abs(values - model.covariance(distances)).max() <= _AGREEMENT * model.var:
            return candidate
    return None
