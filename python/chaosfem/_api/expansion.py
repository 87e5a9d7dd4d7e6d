"""The public chaos expansion, with its statistics."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import finite_array, frozen, integer
from .._base.errors import InputError, InputTypeError, warn
from .._base.runtime import running
from .._output.plots import plot_expansion
from .._results import expansion as inner
from .facade import facade, wrap
from .indices import IndexSet

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAMPLES = 2**16
_MOST_SAMPLES = 2**30
"""The length of SciPy's Sobol sequence."""


@dataclass(frozen=True)
class SobolIndices:
    """Shares of the variance, with the parameters on the last axis. They are zero where nothing varies.

    Attributes
    ----------
    first : array
        What each parameter causes alone.
    total : array
        What each parameter causes, alone and together with others.
    """

    first: NDArray[np.float64]
    total: NDArray[np.float64]


@facade
class Expansion:
    """One uncertain value, or an array of them, as a polynomial in the parameters y.

    It is Σ_k modes[..., k] p_k(y), with orthonormal polynomials p_k. `Solution.at` and `Solution.quantity`
    return one. Its statistics are numbers for one value, and else arrays.

    Examples
    --------
    With a unit flux and T = 1, the left side is as high as the uncertain level on the right, plus one:

    >>> import chaosfem as cf
    >>> level = cf.AffineField(0, [1], cf.Normal(10, 2))
    >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), 1, neumann={"left": 1}, dirichlet={"right": level})
    >>> head = cf.solve(problem, [(0,), (1,)]).at((0, 0.5))
    >>> head
    <Expansion of u(0, 0.5): mean 11, std 2>
    >>> print(f"{head.quantile(0.975):.2f} {head.probability_above(13):.3f} {head([12]):.1f}")
    14.92 0.159 13.0
    """

    def __init__(self) -> None:
        """Expansions and solutions are results. They cannot be made by hand."""
        self._inner: inner.Polynomials
        raise InputTypeError(f"a {type(self).__name__} comes from solve, adapt or load, and cannot be made by hand")

    @property
    def modes(self) -> NDArray[np.float64]:
        """The chaos coefficients, with the indices on the last axis."""
        with running():
            return frozen(self._inner.modes)

    @property
    def indices(self) -> IndexSet:
        """The multi-index of each mode."""
        return wrap(IndexSet, self._inner.indices)

    def mean(self) -> Any:
        """The expected value."""
        return self._inner.mean()

    def variance(self) -> Any:
        """The variance."""
        return self._inner.variance()

    def std(self) -> Any:
        """The standard deviation."""
        return self._inner.std()

    def sobol(self) -> SobolIndices:
        """The first-order and the total Sobol indices, as `.first` and `.total`. They are exact for the expansion."""
        return SobolIndices(*self._inner.sobol())

    def __call__(self, y: ArrayLike) -> Any:
        """The values at given parameters.

        Parameters
        ----------
        y : array of shape (parameters,) or (n, parameters)
            In the units of their distributions. The n samples give the result's first axis.
        """
        laws = self._inner.laws
        given = finite_array("y", y)
        if given.ndim not in (1, 2) or given.shape[-1] != len(laws):
            raise InputError(f"y must have shape ({len(laws)},) or (n, {len(laws)}), not {given.shape}")
        samples = np.atleast_2d(given)
        outside = (samples < [law.low for law in laws]) | (samples > [law.high for law in laws])
        if outside.any():
            row, m = np.argwhere(outside)[0]
            warn(f"y[{m}] = {samples[row, m]:g} is outside the support of {laws[m].name}: the result extrapolates")
        values = self._inner.evaluate(samples.T[self._inner.active])
        return values[0] if given.ndim == 1 else values

    def sample(self, n: int, seed: Any = None) -> NDArray[np.float64]:
        """Independent draws, on the first axis.

        Parameters
        ----------
        n : int
            The number of draws.
        seed : optional
            As for `numpy.random.default_rng`. One seed gives the same y in all results of one solution.
        """
        return self._inner.sample(integer("n", n, 0), seed)

    def quantile(self, q: ArrayLike, *, samples: int = _SAMPLES) -> Any:
        """Quantiles, from a fixed quasi-random sample.

        Parameters
        ----------
        q : float or array
            Probabilities in [0, 1]. An array gives the result's first axis.
        samples : int
            The size of the sample.
        """
        levels = finite_array("q", q)
        if ((levels < 0) | (levels > 1)).any():
            raise InputError(f"q must lie in [0, 1], not {levels.tolist()}")
        return self._inner.quantile(levels, integer("samples", samples, 1, _MOST_SAMPLES))

    def probability_above(self, value: ArrayLike, *, samples: int = _SAMPLES) -> Any:
        """The probability of exceeding a value, from a fixed quasi-random sample.

        Parameters
        ----------
        value : float or array
            For a single result, any array of limits. For many results, one limit or one for each.
        samples : int
            The size of the sample.
        """
        limits = finite_array("value", value)
        shape = self._inner.shape
        if shape and limits.shape not in ((), shape):
            raise InputError(f"value must be a number or have shape {shape}, not {limits.shape}")
        return self._inner.probability_above(limits, integer("samples", samples, 1, _MOST_SAMPLES))

    def plot(self) -> Figure:
        """Draw the density and the Sobol indices of one value, or the spread of many. Needs the extra `plot`."""
        return plot_expansion(self._inner)

    def __repr__(self) -> str:
        label = self._inner.label
        if self._inner.shape:
            return f"<Expansion of {label}, with values of shape {self._inner.shape}>"
        return f"<Expansion of {label}: mean {self.mean():.6g}, std {self.std():.4g}>"
