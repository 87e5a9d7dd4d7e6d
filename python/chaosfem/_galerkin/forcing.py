"""Sources and boundary values in the chaos. They are affine, so they have few modes: the `columns`."""

from functools import cached_property

import numpy as np

from .. import _core
from .._base.memory import require_memory
from .._base.types import Floats, Ints
from .._chaos.indices import IndexSet
from .._fem.space import Functions, facet_nodes
from .._fields.affine import AffineField
from .._fields.field_values import FieldValues
from .._mesh.sites import CellRule, FacetRule, Sites
from .discretisation import Discretisation
from .problem import Condition, Data


def is_zero(field: AffineField) -> bool:
    return not field._groups and isinstance(field._mean, float) and field._mean == 0


class Forcing:
    def __init__(self, discretisation: Discretisation, data: Data) -> None:
        self.discretisation, self.data = discretisation, data
        problem = discretisation.problem
        self._parameters = np.unique(np.concatenate([problem._numbers(field) for field in data.fields()]))
        terms = len(problem._laws)
        self.columns = IndexSet._zero(terms) | IndexSet._units(self._parameters, terms)

    def _columns_of(self, field: AffineField) -> Ints:
        return 1 + np.searchsorted(self._parameters, self.discretisation.problem._numbers(field))

    def values(self, condition: Condition, sites: Sites) -> Floats:
        """(sites, columns)"""
        field = FieldValues(condition.label, condition.value, sites)
        values = np.zeros((sites.size, len(self.columns)))
        values[:, 0] = field.mean
        values[:, self._columns_of(condition.value)] = field.all_slopes().T
        return values

    @cached_property
    def boundary_densities(self) -> list[tuple[FacetRule, Floats]]:
        """For the Neumann and Robin conditions: g or h times ambient, times the measure: (facets, points, columns)."""
        discretisation = self.discretisation
        rules = [FacetRule(discretisation.mesh, c.facets, discretisation.facet_degree) for c in self.data.neumann]
        weighted = [(rule, rule.measures) for rule in rules]
        for condition, term in zip(self.data.robin, discretisation.robin, strict=True):
            weighted.append((term.rule, term.weights * (1 if condition.active is None else condition.active[:, None])))
        return [
            (rule, rule.shaped(self.values(condition, rule.sites)) * weights[..., None])
            for condition, (rule, weights) in zip(self.data.neumann + self.data.robin, weighted, strict=True)
        ]

    def source_load(self, functions: Functions, rule: CellRule) -> Floats:
        """(functions, columns)"""
        require_memory(16 * functions.size * len(self.columns), f"the load of {len(self.columns)} modes")
        load, source = np.zeros((functions.size, len(self.columns))), self.data.source
        if not source._groups and isinstance(source._mean, float):
            if source._mean:
                load[:, 0] = source._mean * functions.integrals(rule, None)
        else:
            field = FieldValues("source", source, rule.sites)
            load[:, 0] = functions.integrals(rule, field.mean)
            columns, step = self._columns_of(source), 32
            for first in range(0, len(columns), step):
                chosen = range(first, min(first + step, len(columns)))
                for m, slope in zip(chosen, FieldValues("source", source, rule.sites).slopes(chosen), strict=True):
                    load[:, columns[m]] = functions.integrals(rule, slope)
        if self.data.point_source is not None:
            cells, reference = rule.mesh._topology.locate(self.data.point_source[None])
            load[functions.of_cells(cells)[0], 0] += functions.shapes.values(reference)[0]
        return load

    def add_boundary_load(self, functions: Functions, load: Floats) -> None:
        for rule, density in self.boundary_densities:
            dofs, values = functions.trace(rule)
            np.add.at(load, dofs, values.transpose(0, 2, 1) @ density)

    @cached_property
    def load(self) -> Floats:
        """F(φ_i) for every node, fixed ones too: (nodes, columns)."""
        load = self.source_load(self.discretisation.space, self.discretisation.rule)
        self.add_boundary_load(self.discretisation.space, load)
        return load

    @cached_property
    def _dirichlet(self) -> tuple[Floats, Floats | None]:
        space, mesh = self.discretisation.space, self.discretisation.mesh
        total = np.zeros((space.size - space.free, len(self.columns)))
        if all(is_zero(condition.value) for condition in self.data.dirichlet):
            return total, None
        count, points, given = np.zeros((len(total), 1)), mesh._topology.node_points(space.order), []
        for condition in self.data.dirichlet:
            cells, nodes = facet_nodes(mesh, space.order, condition.facets)
            distinct, first = np.unique(nodes, return_index=True)
            sites = Sites.at(mesh, points[distinct], cells[first // nodes.shape[1]])
            rows, values = space.new_of[distinct] - space.free, self.values(condition, sites)[: len(distinct)]
            total[rows] += values
            count[rows] += 1
            given.append((distinct, rows, values))
        total /= count
        for nodes, rows, values in given:
            if (differs := np.abs(values - total[rows]).max(axis=1) > 1e-6 * np.abs(total).max()).any():
                return total, points[nodes[np.argmax(differs)]]
        return total, None

    @property
    def fixed_values(self) -> Floats:
        """(fixed nodes, columns). A node that two conditions share gets their average."""
        return self._dirichlet[0]

    @property
    def jump(self) -> Floats | None:
        """A point where two Dirichlet conditions disagree."""
        return self._dirichlet[1]

    @cached_property
    def robin_integrals(self) -> Floats:
        """∫ h φ_i for every node."""
        space, robin = self.discretisation.space, self.discretisation.robin_matrices
        return np.asarray(np.sum([np.bincount(m.rows, m.values, space.size) for m in robin], axis=0))

    @cached_property
    def offset(self) -> float:
        """The level of the boundary values, such as 293 K. It is taken out, so that it costs no accuracy."""
        if len(self.fixed_values):
            return float(self.fixed_values[:, 0].mean())
        ambient = sum(density[..., 0].sum() for _, density in self.boundary_densities[len(self.data.neumann) :])
        return float(ambient / self.robin_integrals.sum())

    def offset_energy(self, mean_mode: Floats) -> float:
        """B(v + offset, v + offset) - B(v, v), given the mean of v."""
        if not (self.offset and self.data.robin):
            return 0.0
        return self.offset * float((self.robin_integrals * (2 * mean_mode + self.offset)).sum())

    def add_to(self, block: Floats, indices: IndexSet, values: Floats) -> None:
        """Add the columns of `values` that the block's indices include. Further rows are left out."""
        positions = indices._find(self.columns)
        for column in np.flatnonzero(positions >= 0):
            block[:, positions[column]] += values[: len(block), column]

    def as_block(self, indices: IndexSet, values: Floats) -> Floats:
        block = _core.zeros(len(values), _core.padded(len(indices)))
        self.add_to(block, indices, values)
        return block
