"""Random values that are known by their draws, with their statistics and their Sobol indices."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from .. import _core
from .._base.errors import InputError, warn
from .._base.memory import require_memory
from .._base.types import Bools, Floats, Ints
from .._fem.matrices import times_array, without_idle_columns
from .._fields.draws import Design
from .._mesh.location import Located
from .._mesh.mesh import Mesh
from .chaos import SobolIndices
from .nodal import OnMesh, interpolation
from .standard_errors import Moments, error_of_quantile, error_of_share, failed_draws, with_heavy_tails
from .values import Places, Uncertain

Resampled: TypeAlias = frozenset[uuid.UUID]
Variants: TypeAlias = Callable[[Resampled], Floats]
"""Gives the draws again, with independent values for some inputs: for one of them, or for all."""

Redraw: TypeAlias = Callable[[Design, int], "Sampled"]
"""Gives so many draws on another design. An expansion or an input can, and true solves cannot."""

_HANDFUL = 5
_VALUES_AT_ONCE = 2**22


class Sampled(Uncertain):
    """`draws` is (n, *shape). Draw k has the inputs that the design gives it.

    A draw that could not be solved is NaN throughout. Statistics are of the others, and warn of that.
    """

    def __init__(
        self,
        draws: Floats,
        design: Design,
        variants: Variants | None = None,
        label: str = "u",
        size: float = 0,
        places: Places | None = None,
        redraw: Redraw | None = None,
    ) -> None:
        super().__init__(draws.shape[1:], label, size)
        self.draws = draws
        self.design = design
        self.variants = variants
        self._places = places
        self.redraw = redraw

    def __getstate__(self) -> dict[str, object]:
        """The variants may rest on a user's function, so a pickle has their values."""
        variants = (
            self.variants and {inputs: self.variant(inputs) for inputs in needed_variants(self.design)}.__getitem__
        )
        return {**vars(self), "variants": variants, "redraw": None}

    @property
    def columns(self) -> int:
        return len(self.draws)

    @property
    def modes(self) -> Floats:
        return np.moveaxis(self.draws, 0, -1)

    @property
    def places(self) -> Places | None:
        return self._places

    @cached_property
    def has_failed(self) -> Bools:
        return failed_draws(self.draws)

    @property
    def _flat(self) -> Floats:
        return self.draws.reshape(self.columns, math.prod(self.shape))

    @cached_property
    def _solved(self) -> Floats:
        return self._flat[~self.has_failed] if self.has_failed.any() else self._flat

    @property
    def _table(self) -> Floats:
        """The draws that statistics are of."""
        self.warn_of_failures()
        return self._solved

    def warn_of_failures(self) -> None:
        if failed := int(self.has_failed.sum()):
            warn(
                f"the statistics of {self.label} leave out {failed:,} of the {self.columns:,} draws, which could not "
                "be solved. So they hold only for inputs that have a solution"
            )

    @cached_property
    def magnitude(self) -> float:
        return float(np.fmax.reduce(np.abs(self._moments.mean()), initial=self.size))

    def _sample_size(self, count: int) -> int:
        return len(self._solved)

    def rows(self, numbers: Ints) -> Floats:
        return self._flat[:, numbers].T

    def derived(self, modes: Floats, label: str = "u", places: Places | None = None) -> Sampled:
        return Sampled(np.moveaxis(modes, -1, 0), self.design, None, label, self.size, places)

    def mapped(self, function: Callable[[Floats], Floats], label: str, places: Places | None = None) -> Sampled:
        """The function takes all draws, and treats each alike."""
        variants = self.variants and (lambda inputs: function(self.variant(inputs)))
        own = self.redraw
        redraw = own and (lambda design, count: own(design, count).mapped(function, label, places))
        return Sampled(function(self.draws), self.design, variants, label, self.size, places, redraw)

    def variant(self, inputs: Resampled) -> Floats:
        own = inputs.intersection(self.design.streams)
        if not own:
            return self.draws
        assert self.variants is not None
        return self.variants(own)

    def sampled(self, count: int) -> Iterator[tuple[slice, Floats]]:
        """They are its own draws, whatever the `count`."""
        for some in self._ranges():
            yield some, self._table[:, some].T

    def _ranges(self) -> list[slice]:
        step = max(_VALUES_AT_ONCE // self.columns, 1)
        return [slice(first, first + step) for first in range(0, max(math.prod(self.shape), 1), step)]

    @cached_property
    def _moments(self) -> Moments:
        return Moments(self._flat)

    def _shaped(self, values: Floats) -> Any:
        self.warn_of_failures()
        return values.reshape(self.shape)[()]

    def mean(self) -> Any:
        return self._shaped(self._moments.mean())

    def variance(self) -> Any:
        return self._shaped(self._moments.variance())

    @cached_property
    def _kurtosis(self) -> Floats:
        return self._moments.kurtosis(self._flat)

    def error_of_mean(self) -> Any:
        # Chains enter a far tail seldom and stay long, so they show less of it than independent draws would.
        if self.design.given and (heavy := with_heavy_tails(self._solved, self._kurtosis)):
            where = f" in the entries {heavy}" if self.shape else ""
            warn(
                f"the posterior of {self.label} has so heavy a tail{where} that its mean may be off by many standard "
                "errors. Use quantiles or a logarithm"
            )
        return self._shaped(self._moments.errors(self._kurtosis)[0])

    def error_of_std(self) -> Any:
        # So many draws of one size would give the same kurtosis. In a map it is enough that some entry has more.
        kurtosis = self._kurtosis[np.ravel(self.varies())].min(initial=np.inf)
        if 3 < kurtosis < np.inf and (decisive := self.columns / kurtosis) <= _HANDFUL:
            warn(
                f"the std of {self.label} rests on a handful of draws: about {decisive:.2g} of the {self.columns:,}. "
                "It and its error are probably too low. Take more draws, or use quantiles or a logarithm"
            )
        return self._shaped(self._moments.errors(self._kurtosis)[1])

    def error_of_quantile(self, probabilities: Floats) -> Any:
        self.warn_of_failures()
        errors = [
            error_of_quantile(self._flat[:, some], probability)
            for probability in probabilities.ravel().tolist()
            for some in self._ranges()
        ]
        return np.concatenate([np.empty(0), *errors]).reshape(probabilities.shape + self.shape)[()]

    def error_of_probability(self, limits: Floats) -> Any:
        """The limits are those of `probability_above`."""
        if not self.shape:
            self.warn_of_failures()
            errors = [error_of_share(self._flat > limit, self.has_failed) for limit in limits.ravel()]
            return np.reshape(errors, limits.shape)[()]
        limits = np.broadcast_to(limits, self.shape).ravel()
        errors = [error_of_share(self._flat[:, some] > limits[some], self.has_failed) for some in self._ranges()]
        return self._shaped(np.concatenate(errors))

    def warn_of_tail(self, what: str, probabilities: Floats, *, is_map: bool = False) -> None:
        """Of a statistic with few draws on one side. In a map it is enough that some entry has more."""
        beyond = np.minimum(probabilities, 1 - probabilities) * len(self._solved)
        if not beyond.size or not np.any(self.varies()):
            return
        fewest = round(float(beyond.max() if is_map else beyond.min()), 6)
        if fewest <= _HANDFUL:
            warn(
                f"{what} of {self.label} rests on a handful of draws: {fewest:.3g} of the {self.columns:,} lie beyond "
                "it. Take more draws, and see `standard_error`"
            )


class NodalSampled(Sampled, OnMesh):
    """With a value for each node."""

    def __init__(self, values: Sampled, mesh: Mesh, order: int) -> None:
        super().__init__(values.draws, values.design, values.variants, values.label, values.size, None, values.redraw)
        self.mesh = mesh
        self.order = order

    @property
    def places(self) -> Places:
        return Places(self.nodes)

    def modes_at(self, located: Located) -> Floats:
        return combined(interpolation(self.mesh, self.order, located.cells, located.reference), self.draws).T

    def located_values(self, located: Located, shape: tuple[int, ...], label: str, places: Places | None) -> Sampled:
        weights = interpolation(self.mesh, self.order, located.cells, located.reference)
        require_memory(16 * self.columns * weights.shape[0], f"{self.columns:,} draws at {weights.shape[0]:,} points")
        return self.mapped(lambda draws: combined(weights, draws).reshape(len(draws), *shape), label, places)


def mean_size(draws: Floats) -> float:
    """The largest mean of the values' sizes."""
    return float(np.abs(draws[~failed_draws(draws)]).mean(axis=0).max(initial=0))


def combined(weights: _core.SparseMatrix, draws: Floats) -> Floats:
    """The matrix times each row of the draws. It copies only the columns that it needs, for a few draws at a time."""
    used, compact = without_idle_columns(weights)
    result = np.empty((len(draws), weights.shape[0]))
    step = max(_VALUES_AT_ONCE // max(len(used), weights.shape[0], 1), 1)
    for first in range(0, len(draws), step):
        some = slice(first, first + step)
        result[some] = times_array(compact, np.ascontiguousarray(draws[some].take(used, axis=1).T)).T
    return result


def needed_variants(design: Design) -> list[Resampled]:
    """Each input alone, and then all."""
    alone = [frozenset([source.token]) for source in design.sources]
    return [*alone, frozenset(design.streams)] if len(alone) > 1 else alone


def sobol(values: Sampled) -> SobolIndices:
    """By input. With A the draws, B those with all inputs resampled, and A_g those with only the input g resampled,

        first(g) = E[(B - mean) (A_g - A)] / E[(B - mean) (B - A)],    total(g) = E[(A_g - A)²] / E[(B - A)²].

    The divisors are the variance and twice that. In this form an input that does everything gets exactly one.

    Source: A. Saltelli and others, Variance based sensitivity analysis of model output, 2010.
    """
    sources = values.design.sources
    names = tuple(source.name for source in sources)
    varies = np.asarray(values.varies())
    if len(sources) <= 1:
        shares = np.ones((*values.shape, len(sources))) * varies[..., None]
        return SobolIndices(shares, shares.copy(), names)
    if values.design.given:
        raise InputError("Sobol indices need independent inputs, and those of a posterior are not. See `data_worth`")
    if values.variants is None:
        raise InputError("Sobol indices need further draws: call sample with sobol=True")

    require_memory(24 * values.draws.size, "the Sobol indices")
    *alone, together = needed_variants(values.design)
    others = values.variant(together) - values.mean()
    is_solved = ~np.any(
        [values.has_failed, *(failed_draws(values.variant(each)) for each in (*alone, together))], axis=0
    )
    if not is_solved.all():
        warn(f"the Sobol indices leave out {(~is_solved).sum():,} draws, which could not be solved in every variant")
        others = others[is_solved]

    def sums(inputs: Resampled) -> Floats:
        changes = (values.variant(inputs) - values.draws)[slice(None) if is_solved.all() else is_solved]
        return np.array([np.einsum("n...,n...->...", factor, changes) for factor in (others, changes)])

    whole = sums(together)
    divisors = np.where(varies & (whole > 0), whole, np.inf)
    first, total = np.stack([sums(inputs) / divisors for inputs in alone], axis=-1)
    return SobolIndices(first, total, names)
