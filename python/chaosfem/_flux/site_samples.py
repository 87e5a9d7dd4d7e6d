"""A few hundred sites, with weights that stand for all of a rule's."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .. import _core
from .._base.ranges import Ranges
from .._base.team import ALONE, Team
from .._base.types import Floats, Ints
from .._fields.coefficient import CoefficientValues
from .._galerkin.discretisation import Discretisation
from .._galerkin.mass import Reaction
from .._mesh.sites import CellRule, Sites, batched_size

# More sites rank the indices better, and cost in proportion. Modes of small support each need some of their own.
_USUAL_SITES = 384
_SITES_PER_LOCAL_MODE = 16
_MOST_SITES = 4096
_EXCHANGE_SITES = 128

_GOLDEN_STEP = 0.6180339887498949
_FIRST_OFFSET = 0.31


class Sample:
    """Every rank has all of its sites. For work that grows with the indices, each takes its `own`."""

    def __init__(self, coefficient: CoefficientValues, weights: Floats, team: Team) -> None:
        self.coefficient = coefficient
        self.weights = weights
        self.team = team
        ranges = Ranges.even(team, len(weights), _core.BATCH_SIZE)
        self._has_share = ranges.count > 0
        self.own_sites = ranges.own if self._has_share else slice(0, _core.BATCH_SIZE)

    @cached_property
    def _share(self) -> Sample:
        """A rank that gets no sites takes some without weight."""
        numbers = np.arange(len(self.weights))[self.own_sites]
        return Sample(self.coefficient.subset(numbers), self._has_share * self.weights[numbers], ALONE)

    @property
    def own(self) -> Sample:
        return self if self.team.is_alone else self._share

    def own_rows(self, block: Floats) -> Floats:
        """Of a block with the rows (component, site)."""
        by_site = block.reshape(-1, len(self.weights), block.shape[1])
        return np.ascontiguousarray(by_site[:, self.own_sites]).reshape(-1, block.shape[1])


class SiteSample(Sample):
    """Sites of a discretisation's rule."""

    def __init__(self, discretisation: Discretisation) -> None:
        self.sites, weights = _draw(discretisation.rule, discretisation.coefficient)
        self._basis = discretisation.elements.basis
        self._dim = discretisation.mesh.dim
        self._ranges = discretisation.rule.sites.ranges
        super().__init__(discretisation.coefficient.subset(self.sites), weights, self._ranges.team)

    def gradients(self, block: Floats) -> Floats:
        """As a block with the rows (axis, site)."""

        def by_site(own_sites: Ints) -> Floats:
            gradients = _core.site_gradients(self._basis, block, own_sites)
            return gradients.reshape(self._dim, len(own_sites), block.shape[1]).swapaxes(0, 1)

        return self._ranges.gathered(self.sites, by_site).swapaxes(0, 1).reshape(-1, block.shape[1])


class ReactionSample(Sample):
    """Sites of a random reaction, drawn by its energy. `drops` is a block with a row for each."""

    def __init__(self, reaction: Reaction) -> None:
        assert reaction.random is not None
        measures = reaction.weights.ravel()
        energies = measures * _core.row_dots(reaction.rows(), reaction.rows())
        all_sites = reaction.random.sites
        density = measures / _total(measures, all_sites) + energies / (_total(energies, all_sites) or 1)
        sites, weights = _stratified(density, measures, _EXCHANGE_SITES, all_sites)
        super().__init__(reaction.random.subset(sites), weights, all_sites.team)
        self.drops = all_sites.picked(reaction.rows(), sites)


def _draw(rule: CellRule, coefficient: CoefficientValues) -> tuple[Ints, Floats]:
    """Sites and their weights."""
    sites = rule.sites
    measures = rule.measures
    if sites.ranges.total <= _USUAL_SITES:
        return np.arange(sites.ranges.total), sites.team.joined(measures)
    # Half of the sites are drawn by volume, and half by number, so that small cells are seen too.
    density = rule.volumes * (1 / _total(rule.volumes, sites)) + 1 / sites.ranges.total
    count = _USUAL_SITES
    focus = coefficient.focus()
    if focus is not None and (whole_focus := _total(focus, sites)):
        density += focus * (2 / whole_focus)
        count = min(max(count, _SITES_PER_LOCAL_MODE * len(coefficient.laws)), _MOST_SITES)
    return _stratified(density, measures, batched_size(count), sites)


def _total(values: Floats, sites: Sites) -> float:
    return sites.team.sum(float(values.sum()))


def _stratified(density: Floats, measures: Floats, count: int, sites: Sites) -> tuple[Ints, Floats]:
    """Numbers among the sites of all ranks, and their weights."""
    team = sites.team
    cumulative = np.cumsum(density)
    starts = np.cumsum([0.0, *team.each(cumulative[-1] if len(cumulative) else 0.0)])
    stratum = starts[-1] / count
    # One site from each stratum, at irregular offsets, since the order of the sites is periodic.
    offsets = (np.arange(count) * _GOLDEN_STEP + _FIRST_OFFSET) % 1
    levels = (np.arange(count) + offsets) * stratum
    own_levels = levels[(levels > starts[team.rank]) & (levels <= starts[team.rank + 1])]
    own = np.searchsorted(cumulative, own_levels - starts[team.rank]).clip(max=len(cumulative) - 1)
    return team.joined(own + sites.ranges.first), team.joined(measures[own] / density[own] * stratum)
