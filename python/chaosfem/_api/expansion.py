"""The public chaos expansion, with its statistics and its arithmetic."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import checked_seed, finite_array, frozen, integer, one_of
from .._base.errors import InputError, InputTypeError
from .._base.runtime import running
from .._base.types import Floats
from .._output.formats import write_result
from .._output.plots import plot_expansion, plot_solution
from .._results import arithmetic, chaos, doubts, labels
from .._results.chaos import SobolIndices
from .._results.nodal import Nodal
from .._results.over_time import OverTime, time_number
from .._results.sampled import Sampled
from .._results.values import DEFAULT_SAMPLES, RandomValues
from .calls import values_at
from .collective import collective
from .facade import facade, unwrap, wrap
from .indices import IndexSet
from .mesh import Mesh

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._output.plots.canvas import AnyAxes

_MOST_SAMPLES = 2**30
"""The length of SciPy's Sobol sequence."""


@facade
class Expansion:
    """One uncertain value, or an array of them, as a polynomial in the parameters y.

    It is Σ_k modes[..., k] p_k(y), with orthonormal polynomials p_k. `Solution.at` and `Solution.quantity`
    return one. Its statistics are numbers for one value, and else arrays.

    Expansions of one problem add and subtract, whatever their indices and meshes. They shift and scale by
    numbers and arrays, and are indexed like arrays.

    After `adapt`, a statistic warns if the run's true solves show that it is far off.

    Examples
    --------
    With a unit flux and T = 1, the left side is as high as the uncertain value on the right, plus one:

    >>> import chaosfem as cf
    >>> stage = cf.AffineField(0, [1], cf.Normal(10, 2))
    >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), 1, neumann={"left": 1}, dirichlet={"right": stage})
    >>> head = cf.solve(problem, [(0,), (1,)]).at((0, 0.5))
    >>> head
    <Expansion of u(0, 0.5): mean 11, std 2>
    >>> print(f"{head.quantile(0.975):.2f} {head.probability_above(13):.3f} {head([12]):.1f}")
    14.92 0.159 13.0
    >>> 2 * (head - 1)
    <Expansion of 2 * (u(0, 0.5) - 1): mean 20, std 4>
    """

    # An array or a pandas series on the left leaves the operation to the expansion.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __init__(self) -> None:
        """Expansions and solutions are results. They cannot be made by hand."""
        self._inner: RandomValues
        raise InputTypeError(f"a {type(self).__name__} comes from solve, adapt or load, and cannot be made by hand")

    @property
    @collective
    def modes(self) -> NDArray[np.float64]:
        """The chaos coefficients, with the indices on the last axis."""
        with running():
            return frozen(self._inner.modes)

    @property
    def indices(self) -> IndexSet:
        """The multi-index of each mode."""
        return wrap(IndexSet, self._inner.basis.indices)

    @property
    def times(self) -> NDArray[np.float64] | None:
        """The times, if the first axis of the values runs over them."""
        return None if (times := self._inner.instants) is None else frozen(times)

    @collective
    def mean(self) -> Any:
        """The expected value."""
        with running():
            doubts.warn_of_mean(self._inner)
            return self._inner.mean()

    @collective
    def variance(self) -> Any:
        """The variance."""
        with running():
            doubts.warn_of_spread(self._inner)
            return self._inner.variance()

    @collective
    def std(self) -> Any:
        """The standard deviation."""
        with running():
            doubts.warn_of_spread(self._inner)
            return self._inner.std()

    @collective
    def covariance(self, other: Expansion) -> Any:
        """The covariance with another expansion, value by value. `a[:, None].covariance(a)` is a matrix.

        Parameters
        ----------
        other : Expansion or Samples
            Of the same problem, and of a shape that broadcasts with this one's.
        """
        if _is_samples(other):
            return other.covariance(self)
        if not isinstance(other, Expansion):
            raise InputTypeError(f"other must be an Expansion, not {type(other).__name__}")
        with running():
            doubts.warn_of_spread(self._inner)
            doubts.warn_of_spread(unwrap(other))
            return arithmetic.covariance(self._inner, unwrap(other))

    @collective
    def sobol(self, *, by: str = "parameter") -> SobolIndices:
        """The Sobol indices `.first` and `.total`, with their `.names`. They are exact for the expansion.

        Parameters
        ----------
        by : "parameter" or "field"
            With "field", the parameters of each field count as one input.
        """
        by_field = one_of("by", by, ("parameter", "field")) == "field"
        with running():
            doubts.warn_of_spread(self._inner)
            return chaos.sobol(self._inner, by_field=by_field)

    @collective
    def __call__(self, y: ArrayLike | None = None, **inputs: ArrayLike) -> Any:
        """The values at given inputs, as in `e(k=15, h=12)`, or at given parameters.

        Parameters
        ----------
        y : array of shape (parameters,) or (n, parameters)
            In the units of their distributions. The n samples give the result's first axis.
        inputs : numbers or arrays
            In place of y, each random input by its name and in its own units: a lognormal k as k, and not as its
            logarithm. Arrays broadcast, and give the result's first axes. A field of several parameters has these on
            its last axis.
        """
        return values_at(self._inner, y, inputs)

    @collective
    def sample(self, n: int, seed: Any = None) -> NDArray[np.float64]:
        """Independent draws, on the first axis.

        Parameters
        ----------
        n : int
            The number of draws.
        seed : optional
            As for `numpy.random.default_rng`. One seed gives the same y in all results of one solution.
        """
        with running():
            doubts.warn_of_spread(self._inner)
            return chaos.sample(self._inner, integer("n", n, 0), checked_seed(seed))

    @collective
    def quantile(self, q: ArrayLike, *, samples: int = DEFAULT_SAMPLES) -> Any:
        """Quantiles, from a fixed quasi-random sample.

        Parameters
        ----------
        q : float or array
            Probabilities in [0, 1]. An array gives the result's first axis.
        samples : int
            The size of the sample.
        """
        probabilities = checked_probabilities("q", q)
        with running():
            quantiles = self._inner.quantile(probabilities, integer("samples", samples, 1, _MOST_SAMPLES))
            doubts.warn_of_quantiles(self._inner, np.asarray(quantiles))
            return quantiles

    @collective
    def probability_above(self, value: ArrayLike, *, samples: int = DEFAULT_SAMPLES) -> Any:
        """The probability of exceeding a value, from a fixed quasi-random sample.

        Parameters
        ----------
        value : float or array
            For a single result, any array of limits. For many results, one limit or one for each.
        samples : int
            The size of the sample.
        """
        limits = checked_limits("value", value, self._inner.shape)
        samples = integer("samples", samples, 1, _MOST_SAMPLES)
        with running():
            probabilities = self._inner.probability_above(limits, samples)
            doubts.warn_of_probabilities(self._inner, limits, np.asarray(probabilities), samples)
            return probabilities

    @collective
    def plot(self, *, ax: AnyAxes | None = None) -> Figure:
        """Draw the density and the Sobol indices of one value, or the spread of many. Needs the extra `plot`.

        Values at a row of points give a profile against the distance along it, and values with `times` give bands.

        Parameters
        ----------
        ax : Matplotlib Axes or a list of them, optional
            One for each panel, in place of a new figure. Of one value, a single Axes gets the density alone.
        """
        with running():
            doubts.warn_of_spread(self._inner)
        return plot_expansion(self._inner, ax)

    @collective
    def write(self, path: str | os.PathLike[str], *, quantiles: ArrayLike | None = None) -> None:
        """Write a table with a row for each value: its time and place, mean, standard deviation and quantiles.

        Parameters
        ----------
        path : str or path
            It ends in .csv.
        quantiles : float or list of floats, optional
            Probabilities in [0, 1]. Each gives a column, such as "q0.95".
        """
        write_result(self._inner, path, checked_quantiles(quantiles))

    @collective
    def __add__(self, other: Expansion | ArrayLike) -> Expansion:
        if _is_samples(other):
            return NotImplemented
        with running():
            return _public(arithmetic.added(self._inner, _term(other, self._inner)))

    @collective
    def __radd__(self, other: ArrayLike) -> Expansion:
        with running():
            return _public(arithmetic.added(_term(other, self._inner), self._inner))

    @collective
    def __sub__(self, other: Expansion | ArrayLike) -> Expansion:
        if _is_samples(other):
            return NotImplemented
        with running():
            return _public(arithmetic.subtracted(self._inner, _term(other, self._inner)))

    @collective
    def __rsub__(self, other: ArrayLike) -> Expansion:
        with running():
            return _public(arithmetic.subtracted(_term(other, self._inner), self._inner))

    @collective
    def __neg__(self) -> Expansion:
        with running():
            return _public(arithmetic.negated(self._inner))

    @collective
    def __mul__(self, factor: ArrayLike) -> Expansion:
        if _is_samples(factor):
            return NotImplemented
        factors = _deterministic("factor", factor, "a product of two expansions")
        label = labels.of_operation(labels.of_numbers(factors), "*", self._inner.label)
        with running():
            return _public(arithmetic.scaled(self._inner, factors, label))

    __rmul__ = __mul__

    @collective
    def __truediv__(self, divisor: ArrayLike) -> Expansion:
        if _is_samples(divisor):
            return NotImplemented
        divisors = _deterministic("divisor", divisor, "a quotient of two expansions")
        if (np.abs(divisors) < np.finfo(float).tiny).any():
            raise InputError("an expansion cannot be divided by zero")
        label = labels.of_operation(self._inner.label, "/", labels.of_numbers(divisors))
        with running():
            return _public(arithmetic.scaled(self._inner, np.asarray(1 / divisors), label))

    def __rtruediv__(self, dividend: object) -> NoReturn:
        raise _not_linear("a division by an expansion")

    def __pow__(self, exponent: object) -> Any:
        if _is_samples(exponent):
            return NotImplemented
        raise _not_linear("a power of an expansion")

    @collective
    def __getitem__(self, key: Any) -> Expansion:
        with running():
            return wrap(Expansion, arithmetic.entries(_many(self._inner, "cannot be indexed"), key))

    def __len__(self) -> int:
        return _many(self._inner, "has no length").shape[0]

    @collective
    def __iter__(self) -> Iterator[Expansion]:
        entries = arithmetic.each_entry(_many(self._inner, "cannot be iterated over"))
        return (wrap(Expansion, entry) for entry in entries)

    def __bool__(self) -> bool:
        """Always true, whatever the length."""
        return True

    def __repr__(self) -> str:
        label = self._inner.label
        if self._inner.shape:
            return f"<Expansion of {label}, with values of shape {self._inner.shape}>"
        return f"<Expansion of {label}: mean {self._inner.mean():.6g}, std {self.std():.4g}>"


class ExpansionOnMesh(Expansion):
    """It has values all over a mesh, but solves no problem."""

    def __init__(self) -> None:
        """It cannot be made by hand."""
        self._inner: Nodal | OverTime
        super().__init__()

    @property
    def mesh(self) -> Mesh:
        """The mesh of the solution with the most nodes."""
        return wrap(Mesh, self._inner.mesh)

    @property
    def nodes(self) -> NDArray[np.float64]:
        """The coordinates of the nodes, which are the last axis of the values."""
        return frozen(self._inner.nodes)

    @collective
    def at(self, points: ArrayLike, *, outside: str = "error") -> Expansion:
        """The values at one point, or at several.

        Parameters
        ----------
        points : array of shape (dim,) or (n, dim)
            Where to read the values.
        outside : "error" or "nan"
            With "nan", a point outside the mesh has NaN for its values and all their statistics.
        """
        with running():
            return wrap(Expansion, self._inner.at(finite_array("points", points), allows_outside(outside)))


class NodalExpansion(ExpansionOnMesh):
    """What arithmetic on a `Solution` gives: it has values all over a mesh, but solves no problem."""

    _inner: Nodal

    @collective
    def plot(self, *, plane: tuple[str, float] | None = None, ax: AnyAxes | None = None) -> Figure:
        """Draw the mean and the standard deviation. Needs the extra `plot`.

        Parameters
        ----------
        plane, ax
            As in `Solution.plot`.
        """
        return plot_solution(self._inner, plane, ax)

    @collective
    def write(
        self,
        path: str | os.PathLike[str],
        *,
        modes: bool = False,
        quantiles: ArrayLike | None = None,
        cell_size: float | None = None,
        crs: Any = None,
        plane: tuple[str, float] | None = None,
    ) -> None:
        """Write the mean, the standard deviation and any quantiles for ParaView, a GIS or a spreadsheet.

        Parameters
        ----------
        path, modes, quantiles, cell_size, crs, plane
            As in `Solution.write`.
        """
        write_result(
            self._inner, path, checked_quantiles(quantiles), modes=modes, cell_size=cell_size, crs=crs, plane=plane
        )

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(
                f"the result of arithmetic on solutions has no {name!r}. It solves no problem, so take quantities, "
                "fluxes and files from the solutions themselves"
            )


class ExpansionInTime(ExpansionOnMesh):
    """What arithmetic on a `Solution` with `times` gives. Its values have time as their first axis."""

    _inner: OverTime

    def at_time(self, time: float) -> NodalExpansion:
        """The whole field at one time.

        Parameters
        ----------
        time : float
            One of `times`.
        """
        return wrap(NodalExpansion, self._inner.fields[time_number(self._inner.instants, time)])

    @collective
    def write(
        self,
        path: str | os.PathLike[str],
        *,
        modes: bool = False,
        quantiles: ArrayLike | None = None,
        cell_size: float | None = None,
        crs: Any = None,
        plane: tuple[str, float] | None = None,
    ) -> None:
        """Write the mean, the standard deviation and any quantiles for ParaView, a GIS or a spreadsheet.

        Parameters
        ----------
        path, modes, quantiles, cell_size, crs, plane
            As in `Solution.write`.
        """
        write_result(
            self._inner, path, checked_quantiles(quantiles), modes=modes, cell_size=cell_size, crs=crs, plane=plane
        )


def checked_probabilities(name: str, given: object) -> Floats:
    probabilities = finite_array(name, given)
    if ((probabilities < 0) | (probabilities > 1)).any():
        raise InputError(f"{name} must lie in [0, 1], not {probabilities.tolist()}")
    return probabilities


def checked_quantiles(given: object) -> Floats:
    """Those of `write`, in a row and each once."""
    probabilities = checked_probabilities("quantiles", () if given is None else given)
    if probabilities.ndim > 1:
        raise InputError(f"quantiles must be a number or a list of numbers, not of shape {probabilities.shape}")
    return np.array(list(dict.fromkeys(probabilities.ravel().tolist())), float)


def allows_outside(outside: str) -> bool:
    return one_of("outside", outside, ("error", "nan")) == "nan"


def checked_limits(name: str, given: object, shape: tuple[int, ...]) -> Floats:
    limits = finite_array(name, given)
    if shape and limits.shape not in ((), shape):
        raise InputError(f"{name} must be a number or have shape {shape}, not {limits.shape}")
    return limits


def _is_samples(value: object) -> bool:
    """They take over any operation with an expansion."""
    return isinstance(getattr(value, "_inner", None), Sampled)


def _public(result: RandomValues) -> Expansion:
    if isinstance(result, OverTime):
        return wrap(ExpansionInTime, result)
    return wrap(NodalExpansion if isinstance(result, Nodal) else Expansion, result)


def _term(value: Expansion | ArrayLike, like: RandomValues) -> RandomValues:
    if isinstance(value, Expansion):
        return unwrap(value)
    return arithmetic.constant(finite_array("what is added to or taken from an expansion", value), like)


def _deterministic(role: str, value: object, refused: str) -> Floats:
    if isinstance(value, Expansion):
        raise _not_linear(refused)
    return finite_array(f"an expansion's {role}", value)


def _not_linear(operation: str) -> InputTypeError:
    return InputTypeError(
        f"{operation} is not supported, since it needs other polynomials. Use `covariance`, or `apply`, "
        "which computes draw by draw"
    )


def _many(expansion: RandomValues, lack: str) -> RandomValues:
    if not expansion.shape:
        raise InputTypeError(f"the expansion of {expansion.label} is a single value, so it {lack}")
    return expansion
