"""Where to measure next."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import finite_array
from .._base.errors import InputError, InputTypeError
from .._output.plots.calibration import plot_worth
from .._results.values import Uncertain
from .._terms.problem import Problem
from .ensemble import Ensemble, inner_ensemble
from .expansion import Expansion
from .facade import unwrap
from .samples import Samples

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._output.plots.canvas import AnyAxes


class Worth(np.ndarray[Any, np.dtype[np.float64]]):
    """An array of shares that can draw its map. What is computed from it is a plain array."""

    _sites: tuple[Uncertain | None, Problem | None] | None = None

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False, /) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[key]

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def plot(self, *, plane: tuple[str, float] | None = None, ax: AnyAxes | None = None) -> Figure:
        """Draw the shares where their candidates are. Needs the extra `plot`.

        Parameters
        ----------
        plane, ax
            As in `Solution.plot`.
        """
        if self._sites is None:
            raise InputError("only the array that data_worth returns knows where its candidates are")
        return plot_worth(np.asarray(self), *self._sites, plane, ax)


def data_worth(forecast: Samples | Expansion, candidates: Any, noise: ArrayLike) -> Worth:
    """For each candidate, the share of the forecast's variance that measuring it would remove, by linear regression.

    Parameters
    ----------
    forecast : Samples or Expansion
        One value.
    candidates : Samples or Expansion, or a list of single ones
        What could be measured, such as a whole ensemble, its values at some points, or one of its `inputs`.
    noise : float or array
        The standard deviation of a measurement's error, for all candidates or for each.

    Returns
    -------
    array
        Of the candidates' shape. Its `plot` draws a map.

    Examples
    --------
    >>> import chaosfem as cf
    >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), 1, dirichlet={"left": cf.Normal(0, 1), "right": 0})
    >>> u = cf.solve(problem, [(0,), (1,)])
    >>> cf.data_worth(u.quantity(cf.Flux("right")), u.at([(0, 0), (0.5, 0), (1, 0)]), noise=0.5).round(2)
    array([0.8, 0.5, 0. ])
    """
    if not isinstance(forecast, Samples | Expansion):
        raise InputTypeError(f"forecast must be Samples or an Expansion, not {type(forecast).__name__}")
    if unwrap(forecast).shape:
        raise InputError(
            f"forecast must be one value, not of shape {unwrap(forecast).shape}. Pick one, as forecast[-1]"
        )
    is_list = isinstance(candidates, list | tuple) and len(candidates) > 0
    each = list(candidates) if is_list else [candidates]
    if not all(isinstance(one, Samples | Expansion) and not (is_list and unwrap(one).shape) for one in each):
        raise InputTypeError("candidates must be Samples, an Expansion, or a list of single values of these")
    covariances, variances = np.stack([_moments(forecast, one) for one in each], axis=1)
    shape = covariances.shape if is_list else covariances.shape[1:]

    noises = finite_array("noise", noise)
    if noises.shape != shape[len(shape) - noises.ndim :] or (noises <= 0).any():
        raise InputError(f"noise must be positive, and one number or of the candidates' shape {shape}, or its end")
    if not unwrap(forecast).varies():
        raise InputError("the forecast does not vary, so no measurement can narrow it")
    shares = np.square(covariances / forecast.std()).reshape(shape) / (variances.reshape(shape) + np.square(noises))
    worth = np.asarray(shares.clip(max=1)).view(Worth)
    origin = inner_ensemble(candidates).origin if isinstance(candidates, Ensemble) else None
    worth._sites = None if is_list else unwrap(candidates), origin  # noqa: SLF001
    return worth


def _moments(forecast: Any, candidate: Any) -> Any:
    if isinstance(forecast, Samples) and isinstance(candidate, Samples) and np.isnan(forecast.values).any():
        # Both moments must come from the same draws.
        candidate = candidate + 0 * forecast
    left, right = (forecast, candidate) if isinstance(forecast, Samples) else (candidate, forecast)
    return np.array([left.covariance(right), candidate.variance()])
