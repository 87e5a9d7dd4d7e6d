"""The condition T du/dn = h (ambient - u), which gives the terms ∫ h u v and ∫ h ambient v over its facets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.errors import InputError
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._fem.elements import Elements, Tests
from .._fem.facet_matrix import FacetMatrix
from .._fields.affine import ONE
from .._mesh.functions import SpatialFunction, evaluate
from .._mesh.mesh import Mesh
from .._mesh.sites import FacetRule, Sites
from .columns import Columns
from .condition import Condition, FacetLoad
from .sure_form import SureForm
from .term import Exchange, Form, Load, Term


@dataclass(frozen=True)
class Robin(Condition):
    """`value` is the ambient value, and `transfer` is h."""

    title = "Robin conditions"

    transfer: SpatialFunction

    def anchored_facets(self, mesh: Mesh) -> Ints:
        return self.facets(mesh)

    def form(self, elements: Elements) -> Form:
        return _RobinForm(elements, *self._weighted_rule(elements))

    def load(self, elements: Elements, columns: Columns) -> FacetLoad:
        rule, weights = self._weighted_rule(elements)
        levels = self.values_on(rule, columns)
        return _AmbientLoad(rule, levels * weights[..., None], levels)

    def dual_data(self, outlet: str | None) -> list[Term]:
        if outlet is None:
            return []
        return [replace(self, boundary=self.boundary.inside(outlet), value=ONE)]

    def telling_values(self, values: Floats, sites: Sites, shift: float) -> Floats:
        # The shift makes h count even if the ambient value is zero.
        return (values + shift) * evaluate(self.label, self.transfer, sites)

    def _weighted_rule(self, elements: Elements) -> tuple[FacetRule, Floats]:
        """A rule on the facets, and h times its measures."""
        rule = elements.facet_rule(self.facets(elements.mesh))
        name = f"h of {self.label}"
        transfer = evaluate(name, self.transfer, rule.sites)
        if transfer.min() < 0:
            site = np.argmin(transfer)
            raise InputError(f"{name} must not be negative, but is {transfer[site]:.6g} at {rule.sites.describe(site)}")
        return rule, rule.shaped(transfer) * rule.measures


@dataclass(frozen=True)
class _AmbientLoad(FacetLoad):
    is_supply = False

    levels: Floats
    """The ambient value, as (facets, points, columns)."""

    def level_pull(self) -> float:
        return float(self.weighted[..., 0].sum())


class _RobinForm(SureForm):
    def __init__(self, elements: Elements, rule: FacetRule, weights: Floats) -> None:
        self._space = elements.space
        self._rule = rule
        self._weights = weights
        super().__init__(elements.space, self._matrix_for(elements.tests))

    def add_facet_diagonal(self, tests: Tests, diagonal: Floats) -> None:
        numbers, values = tests.trace(self._rule)
        np.add.at(diagonal, numbers, np.einsum("fq,fqi->fi", self._weights, values**2))

    def exchanges(self, block: Floats, indices: IndexSet, loads: Sequence[Load], columns: Columns) -> list[Exchange]:
        nodes, values = self._space.trace(self._rule)
        # Differences from one node's value come first, so that a large level costs no digits.
        first = block[nodes[:, :1]]
        drops = np.repeat(-first, values.shape[1], axis=1)
        row_of = np.full(len(self._space.mesh.topology.facets.uses), -1)
        row_of[self._rule.facets] = np.arange(len(drops))
        for load in loads:
            if isinstance(load, _AmbientLoad) and row_of[load.rule.facets[0]] >= 0:
                levels = columns.as_block(indices, load.levels.reshape(-1, len(columns)))
                drops[row_of[load.rule.facets]] += levels.reshape(*load.levels.shape[:2], -1)
        drops -= values @ (block[nodes] - first)
        return [Exchange(self._rule, self._weights, drops)]

    def anchored_facets(self) -> Ints:
        return self._rule.facets[self._weights.any(axis=1)]

    def _matrix_on(self, tests: Tests) -> FacetMatrix:
        return self._matrix if tests.functions is self._space else self._matrix_for(tests)

    def _matrix_for(self, tests: Tests) -> FacetMatrix:
        rows, test_values = tests.trace(self._rule)
        columns, trial_values = self._space.trace(self._rule)
        weighted_trials = self._weights[..., None] * trial_values
        return FacetMatrix(rows, columns, test_values.transpose(0, 2, 1) @ weighted_trials)
