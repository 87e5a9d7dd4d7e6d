"""The public samples, with their statistics and their arithmetic."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._base.checks import finite_array, frozen, is_array, is_number, one_of
from .._base.errors import InputError, InputTypeError
from .._base.runtime import running
from .._base.types import Floats
from .._output.formats import write_result
from .._output.plots import plot_expansion, plot_solution
from .._results import draw_by_draw, labels, sampled
from .._results.arithmetic import places_of
from .._results.chaos import SobolIndices, blanked_indices
from .._results.doubts import warn_of_spread
from .._results.draw_by_draw import Operand
from .._results.over_time import SampledOverTime, time_number
from .._results.sampled import NodalSampled, Sampled
from .._results.values import RandomValues
from .expansion import Expansion, allows_outside, checked_limits, checked_probabilities, checked_quantiles
from .facade import facade, wrap
from .mesh import Mesh

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._output.plots.canvas import AnyAxes

_NO_ARRAY = "samples are no array. Use their own statistics, their `values`, or `apply` for a function of each draw"
_OPERATIONS: dict[str, np.ufunc] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}


@facade
class Samples:
    """One uncertain value, or an array of them, as equally likely draws.

    `Ensemble.at`, `Ensemble.quantity` and `apply` return them. Their statistics are numbers for one value, and else
    arrays. They are indexed like arrays. They add, subtract, multiply and divide draw by draw, with numbers, arrays,
    expansions, and samples of the same fields and seed. If two differ in length, their common first draws count.

    Examples
    --------
    >>> import chaosfem as cf
    >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), cf.Uniform(1, 3), dirichlet={"left": 1, "right": 0})
    >>> flow = cf.sample(problem, 1024).quantity(cf.Flux("right"))
    >>> print(f"{flow.mean():.2f} {flow.quantile(0.9):.1f} {(1 / flow).mean():.2f}")
    2.00 2.8 0.55
    >>> bool(flow.standard_error() < 1e-3)
    True
    """

    # An array or a pandas series on the left leaves the operation to the samples.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __init__(self) -> None:
        """Samples and ensembles are results. They cannot be made by hand."""
        self._inner: Sampled
        raise InputTypeError(f"{type(self).__name__} come from sample, apply or load, and cannot be made by hand")

    @property
    def values(self) -> NDArray[np.float64]:
        """The draws, on the first axis."""
        return frozen(self._inner.draws)

    @property
    def times(self) -> NDArray[np.float64] | None:
        """The times, if the first axis of the values runs over them."""
        return None if (times := self._inner.instants) is None else frozen(times)

    def mean(self) -> Any:
        """The mean of the draws."""
        with running():
            return self._inner.mean()

    def variance(self) -> Any:
        """An estimate of the variance without bias."""
        with running():
            return self._inner.variance()

    def std(self) -> Any:
        """The standard deviation."""
        with running():
            return self._inner.std()

    def covariance(self, other: Samples | Expansion) -> Any:
        """The covariance with other samples, value by value. `a[:, None].covariance(a)` is a matrix.

        Parameters
        ----------
        other : Samples or Expansion
            Of the same fields and seed, and of a shape that broadcasts with this one's.
        """
        if not isinstance(other, Samples | Expansion):
            raise InputTypeError(f"other must be Samples or an Expansion, not {type(other).__name__}")
        with running():
            return draw_by_draw.covariance(self._inner, _result(other))

    def sobol(self, *, by: str = "field") -> SobolIndices:
        """Estimates of the Sobol indices `.first` and `.total`, with their `.names`. They need `sample(sobol=True)`.

        Parameters
        ----------
        by : "field" or "parameter"
            Each field counts as one input. So "parameter" is only for problems whose inputs are single numbers.
        """
        by_parameter = one_of("by", by, ("parameter", "field")) == "parameter"
        for source in self._inner.design.sources:
            if by_parameter and source.size != 1:
                raise InputError(f"samples have Sobol indices by field only, and {source.name!r} is no single number")
        with running():
            return blanked_indices(self._inner, sampled.sobol(self._inner))

    def quantile(self, q: ArrayLike) -> Any:
        """Quantiles of the draws. It warns of one that has five draws or fewer beyond it.

        Parameters
        ----------
        q : float or array
            Probabilities in [0, 1]. An array gives the result's first axis.
        """
        probabilities = checked_probabilities("q", q)
        with running():
            self._inner.warn_of_tail("a quantile", probabilities)
            return self._inner.quantile(probabilities, self._inner.columns)

    def probability_above(self, value: ArrayLike) -> Any:
        """The share of the draws that exceed a value. It warns if five or fewer lie on one side.

        Parameters
        ----------
        value : float or array
            For a single result, any array of limits. For many results, one limit or one for each.
        """
        limits = checked_limits("value", value, self._inner.shape)
        with running():
            shares = self._inner.probability_above(limits, self._inner.columns)
            self._inner.warn_of_tail(
                "a probability", np.extract(~np.isnan(shares), shares), is_map=bool(self._inner.shape)
            )
        return shares

    def standard_error(self, statistic: str = "mean", argument: ArrayLike | None = None) -> Any:
        """The sampling error of a statistic. About 95 times in 100, the statistic is off by less than two of these.

        It leaves out the error of the mesh, for which there is `check`.

        Parameters
        ----------
        statistic : str
            "mean", "std", "quantile" or "probability_above".
        argument : float or array, optional
            For the last two, what the method of that name takes.
        """
        one_of("statistic", statistic, ("mean", "std", "quantile", "probability_above"))
        inner = self._inner
        if (argument is None) != (statistic in ("mean", "std")):
            need = "needs an" if argument is None else "takes no"
            raise InputError(f"the standard error of {statistic!r} {need} argument")
        if inner.columns < 3:
            raise InputError(f"a standard error needs at least three draws, not {inner.columns}")
        with running():
            if statistic == "quantile":
                probabilities = checked_probabilities("argument", argument)
                inner.warn_of_tail("a quantile", probabilities)
                return inner.error_of_quantile(probabilities)
            if statistic == "probability_above":
                return inner.blanked(inner.error_of_probability(checked_limits("argument", argument, inner.shape)))
            return inner.error_of_mean() if statistic == "mean" else inner.error_of_std()

    def plot(self, *, ax: AnyAxes | None = None) -> Figure:
        """Draw the histogram and any Sobol indices of one value, or the spread of many. Needs the extra `plot`.

        Parameters
        ----------
        ax
            As in `Expansion.plot`.
        """
        return plot_expansion(self._inner, ax)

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

    def __add__(self, other: Any) -> Samples:
        return _operation(self, "+", other)

    def __radd__(self, other: Any) -> Samples:
        return _operation(other, "+", self)

    def __sub__(self, other: Any) -> Samples:
        return _operation(self, "-", other)

    def __rsub__(self, other: Any) -> Samples:
        return _operation(other, "-", self)

    def __mul__(self, other: Any) -> Samples:
        return _operation(self, "*", other)

    def __rmul__(self, other: Any) -> Samples:
        return _operation(other, "*", self)

    def __truediv__(self, other: Any) -> Samples:
        return _operation(self, "/", other)

    def __rtruediv__(self, other: Any) -> Samples:
        return _operation(other, "/", self)

    def __pow__(self, other: Any) -> Samples:
        return _operation(self, "**", other)

    def __rpow__(self, other: Any) -> Samples:
        return _operation(other, "**", self)

    def __neg__(self) -> Samples:
        with running():
            label = f"-{labels.as_factor(self._inner.label)}"
            return public_samples(draw_by_draw.elementwise(np.negative, [self._inner], label))

    def __abs__(self) -> Samples:
        with running():
            return public_samples(draw_by_draw.elementwise(np.abs, [self._inner], f"|{self._inner.label}|"))

    def __getitem__(self, key: Any) -> Samples:
        inner = _many(self._inner, "cannot be indexed")
        numbers = np.asarray(np.arange(math.prod(inner.shape)).reshape(inner.shape)[key])
        with running():
            label = labels.of_entries(inner.label, key)
            chosen = inner.mapped(
                lambda draws: draws.reshape(len(draws), -1)[:, numbers], label, places_of(inner, numbers)
            )
        return wrap(Samples, chosen)

    def __len__(self) -> int:
        return _many(self._inner, "has no length").shape[0]

    def __iter__(self) -> Iterator[Samples]:
        return map(self.__getitem__, range(_many(self._inner, "cannot be iterated over").shape[0]))

    def __array__(self, *_: object, **__: object) -> NoReturn:
        """Refuse: the draws are the `values`."""
        raise InputTypeError(_NO_ARRAY)

    def __array_function__(self, *_: object) -> NoReturn:
        """Refuse NumPy's functions, which would mix up the draws and the values."""
        raise InputTypeError(_NO_ARRAY)

    def __bool__(self) -> bool:
        """Always true, whatever the length."""
        return True

    def __repr__(self) -> str:
        inner = self._inner
        start = f"<Samples of {inner.label} in {inner.columns:,} draw{'s' * (inner.columns > 1)}"
        if inner.shape:
            return f"{start}, with values of shape {inner.shape}>"
        error = f" ± {self.standard_error():.2g}" if inner.columns > 2 else ""
        return f"{start}: mean {self.mean():.6g}{error}, std {self.std():.4g}>"


class SamplesOnMesh(Samples):
    """It has values all over a mesh, but solves no problem."""

    def __init__(self) -> None:
        """It cannot be made by hand."""
        self._inner: NodalSampled | SampledOverTime
        super().__init__()

    @property
    def mesh(self) -> Mesh:
        """The mesh of the operand with the most nodes."""
        return wrap(Mesh, self._inner.mesh)

    @property
    def nodes(self) -> NDArray[np.float64]:
        """The coordinates of the nodes, which are the last axis of `values`."""
        return frozen(self._inner.nodes)

    def at(self, points: ArrayLike, *, outside: str = "error") -> Samples:
        """The values at one point, or at several. They are interpolated between the nodes.

        Parameters
        ----------
        points : array of shape (dim,) or (n, dim)
            Where to read the values.
        outside : "error" or "nan"
            With "nan", a point outside the mesh has NaN for its values and all their statistics.
        """
        with running():
            return wrap(Samples, self._inner.at(finite_array("points", points), allows_outside(outside)))


class NodalSamples(SamplesOnMesh):
    """What arithmetic on an `Ensemble` gives: it has values all over a mesh, but solves no problem."""

    _inner: NodalSampled

    def plot(self, *, plane: tuple[str, float] | None = None, ax: AnyAxes | None = None) -> Figure:
        """Draw the mean and the standard deviation. Needs the extra `plot`.

        Parameters
        ----------
        plane, ax
            As in `Solution.plot`.
        """
        return plot_solution(self._inner, plane, ax)

    def write(
        self,
        path: str | os.PathLike[str],
        *,
        draws: bool = False,
        quantiles: ArrayLike | None = None,
        cell_size: float | None = None,
        crs: Any = None,
        plane: tuple[str, float] | None = None,
    ) -> None:
        """Write the mean, the standard deviation and any quantiles for ParaView, a GIS or a spreadsheet.

        Parameters
        ----------
        path, draws, quantiles, cell_size, crs, plane
            As in `Ensemble.write`.
        """
        write_result(
            self._inner, path, checked_quantiles(quantiles), modes=draws, cell_size=cell_size, crs=crs, plane=plane
        )


class SamplesInTime(SamplesOnMesh):
    """What arithmetic on an `Ensemble` with `times` gives. Its values have time as their first axis."""

    _inner: SampledOverTime

    def at_time(self, time: float) -> NodalSamples:
        """The whole field at one time.

        Parameters
        ----------
        time : float
            One of `times`.
        """
        return wrap(NodalSamples, self._inner.field(time_number(self._inner.instants, time)))

    def write(
        self,
        path: str | os.PathLike[str],
        *,
        draws: bool = False,
        quantiles: ArrayLike | None = None,
        cell_size: float | None = None,
        crs: Any = None,
        plane: tuple[str, float] | None = None,
    ) -> None:
        """Write the mean, the standard deviation and any quantiles for ParaView, a GIS or a spreadsheet.

        Parameters
        ----------
        path, draws, quantiles, cell_size, crs, plane
            As in `Ensemble.write`.
        """
        write_result(
            self._inner, path, checked_quantiles(quantiles), modes=draws, cell_size=cell_size, crs=crs, plane=plane
        )


def public_samples(values: Sampled) -> Samples:
    if isinstance(values, SampledOverTime):
        return wrap(SamplesInTime, values)
    return wrap(NodalSamples if isinstance(values, NodalSampled) else Samples, values)


def _result(value: Samples | Expansion) -> Operand:
    inner = value._inner  # noqa: SLF001
    if isinstance(inner, RandomValues):
        # Draws of an expansion do not carry its errors along.
        warn_of_spread(inner)
    return inner


def operand_of(name: str, value: Any) -> Operand | Floats | None:
    """From a result, a number or an array. None for anything else."""
    if isinstance(value, Samples | Expansion):
        return _result(value)
    return finite_array(name, value) if is_number(value) or is_array(value) else None


def label_of(operand: Operand | Floats) -> str:
    if isinstance(operand, np.ndarray):
        return labels.of_numbers(operand)
    return str(getattr(operand, "label", "an input"))


def _operation(left: Any, operator: str, right: Any) -> Samples:
    operands = []
    for value in (left, right):
        if (operand := operand_of("what is combined with samples", value)) is None:
            raise InputTypeError(
                f"samples combine with numbers, arrays and results, not with {type(value).__name__}. "
                "For a random input, use `apply`"
            )
        operands.append(operand)
    label = labels.of_operation(label_of(operands[0]), operator, label_of(operands[1]))
    with running():
        return public_samples(draw_by_draw.elementwise(_OPERATIONS[operator], operands, label))


def _many(values: Sampled, lack: str) -> Sampled:
    if not values.shape:
        raise InputTypeError(f"{values.label} is a single value in each draw, so it {lack}. The draws are its `values`")
    return values
