"""The condition T du/dn = h (ambient - u), which gives the terms ∫ h u v and ∫ h ambient v over its facets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base.errors import InputError
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._chaos.tilt import INVERT, MULTIPLY, Action
from .._fem.elements import Elements, Tests
from .._fem.facet_matrix import FacetMatrix
from .._fields.affine import ONE
from .._fields.scaling import Scaling
from .._mesh.functions import SpatialFunction, evaluate
from .._mesh.mesh import Mesh
from .._mesh.sites import FacetRule, Sites
from .columns import Columns
from .condition import Condition, FacetLoad
from .term import Exchange, Form, Load, Product, Term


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


class _RobinForm(Form):
    """h is not random, so the form acts on each mode alone, and its products are all the same."""

    def __init__(self, elements: Elements, rule: FacetRule, weights: Floats) -> None:
        self._space = elements.space
        self._rule = rule
        self._weights = weights
        self._matrix = self._matrix_for(elements.tests)

    def product(self, tests: Tests, rows: IndexSet, columns: IndexSet, tolerance: float) -> Product:
        return partial(_multiply, self._matrix_on(tests), None if rows is columns else rows.find(columns))

    def operator(self, indices: IndexSet, tolerance: float) -> Product:
        return self.mean_product(indices)

    def mean_product(self, indices: IndexSet) -> Product:
        return partial(_multiply, self._matrix, None)

    def flux_product(self, tests: Tests, indices: IndexSet, scaling: Scaling) -> Product:
        return self._mixed(self._matrix_on(tests), INVERT, indices, scaling)

    def inverse_flux_product(self, indices: IndexSet, scaling: Scaling) -> Product:
        return self._mixed(self._matrix, MULTIPLY, indices, scaling)

    def _mixed(self, matrix: FacetMatrix, action: Action, indices: IndexSet, scaling: Scaling) -> Product:
        """The product, with the modes mixed by an action of E[s² p_α p_β]."""
        mixing = scaling.matrix(2, action, indices, indices, matrix.row_count) if scaling else None
        return partial(_multiply, matrix, None, mixing=mixing)

    def complementary_product(self, indices: IndexSet) -> Product:
        return self.mean_product(indices)

    def complementary_squares(self, block: Floats, indices: IndexSet) -> Floats:
        rows, image = self._matrix.product(block, len(block))
        return self._space.layout(len(indices)).mode_dots(block[rows], image)

    def add_mean_matrix(self, values: Floats) -> None:
        positions = self._space.pattern.positions(self._matrix.rows, self._matrix.columns)
        np.add.at(values, positions, self._matrix.values)

    def image_of_one(self) -> Floats:
        return np.asarray(np.bincount(self._matrix.rows, self._matrix.values, self._space.size), float)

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


def _multiply(
    matrix: FacetMatrix,
    targets: Ints | None,
    block: Floats,
    output: Floats,
    add: bool,
    mixing: Callable[[Floats], Floats] | None = None,
) -> None:
    """`targets` holds the output's column for each mode of the block, or -1. None means the same column."""
    if not add:
        output.fill(0)
    rows, image = matrix.product(block, len(output))
    if mixing and len(rows):
        image = mixing(image)
    if targets is None:
        output[rows] += image
    else:
        shared = np.flatnonzero(targets >= 0)
        output[np.ix_(rows, targets[shared])] += image[:, shared]
