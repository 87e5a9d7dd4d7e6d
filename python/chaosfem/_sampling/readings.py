"""What the errors of a run in time are judged by.

At each time, the *rows* of a solution are u at the nodes, its flows into the sinks, and its goals. They form *groups*:
u, all flows together, and each goal alone. A *table* has a row for each time, and these columns:

    the energy norm        ‖v‖² = E ∫ T |grad v|² + E ∫ S v² / t
    each group's mean      in L² for u, and else Euclidean
    each group's std

Errors count relative to a table of sizes. That of the energy is the norm of u, with u - u_0 in the second term. That of
a mean is the larger of the std and, for values of u, the spread of the mean over the domain. A flow has its own size.

A solution may die away, or be yet to arrive at a goal. So no size is below a hundredth of its largest so far, or for a
goal below a hundredth of its largest at any output. Flows that are no goal refer to their largest at any output,
and those that are to at least a hundredth of that.
"""

from collections.abc import Sequence

import numpy as np

from .._base.types import Bools, Floats
from .._lanes.transient import TransientLanes
from .._results.quantities import Gradient, Quantity

ENERGY = 0
FIELD = 0
FLOWS = 1
FIRST_GOAL = 2

FADED = 0.01
AT_REST = 1e-11
"""A solution that varies by less than this share of its values is rounding."""
_FAINTEST = 1e-8
_NOISE = 1e-12
"""A std is not sought below that share of its mean's size, nor below this share of u."""
_LEAST_FLOW_SPREAD = 0.2
_LEAST_GOAL_SPREAD = 0.02
"""Flows or a goal that hardly vary are taken to have this share of the relative std of u."""


class Readings:
    def __init__(self, lanes: TransientLanes, goals: Sequence[Quantity]) -> None:
        space = lanes.space
        self._space = space
        self._readers = [goal.reader(space.mesh, space.order, lanes.sinks) for goal in goals]
        volumes = np.append(space.volumes(lanes.elements.rule), 0)[space.new_of]
        self.weights = np.concatenate([volumes / volumes.sum(), np.ones(len(lanes.sinks) + len(goals))])
        self._starts = np.append(0, np.cumsum([len(volumes), len(lanes.sinks), *[1] * len(goals)]))
        self.groups = [slice(*ends) for ends in zip(self._starts[:-1], self._starts[1:], strict=True)]
        self.means = slice(1, 1 + len(self.groups))
        self.stds = slice(1 + len(self.groups), None)
        self._is_flow = np.array([False, True, *(goal.is_flow for goal in goals)])
        self._has_datum = np.array([True, False, *(not (goal.is_flow or isinstance(goal, Gradient)) for goal in goals)])

    def rows(self, block: Floats, flows: Floats) -> Floats:
        """Of a lane block and its flows, as (rows, draws)."""
        values = self._space.at_nodes(block, np.arange(self._space.nodes.count))
        return np.vstack([values, flows, *(read(values.T, flows.T) for read in self._readers)])

    def norms(self, values: Floats) -> Floats:
        """For each group."""
        return np.sqrt(np.add.reduceat(self.weights * values**2, self._starts[:-1]))

    def entries(self, energy: float, means: Floats, stds: Floats) -> Floats:
        """A table's row."""
        return np.concatenate([[energy], means, stds])

    def level(self, mean: Floats) -> float:
        return float(self.norms(mean)[FIELD])

    def sizes(self, energy: float, mean: Floats, std: Floats) -> Floats:
        """From the moments of the rows."""
        field = self.groups[FIELD]
        average = np.einsum("n,n->", self.weights[field], mean[field])
        stds = self.norms(std)
        means = self.norms(mean)
        means[self._has_datum] = self.norms(mean - average)[FIELD]
        return self.entries(energy, np.maximum(means, stds), stds)

    def floors(self, sizes: Floats, moves: Floats, is_output: Bools, turnover: float) -> Floats:
        """For the outputs, from the sizes at all instants, and from how far the mean of u has moved by then.

        The `turnover` is what cells store and release, summed in size. In a closed body, the flows are its rounding.
        """
        sizes = sizes.copy()
        sizes[:, self.means][:, self._has_datum] = np.maximum(sizes[:, self.means][:, self._has_datum], moves[:, None])
        peaks = np.maximum.accumulate(sizes)[is_output]
        for columns in (self.means, self.stds):
            peaks[:, columns][:, FLOWS:] = peaks[:, columns][:, FLOWS:].clip(
                sizes[is_output, columns][:, FLOWS:].max(axis=0)
            )
        floors = FADED * peaks
        of_means = floors[:, self.means]
        largest_flow = max(sizes[is_output, self.means][:, FLOWS].max(), FADED * turnover)
        of_means[:, self._is_flow] = of_means[:, self._is_flow].clip(FADED * largest_flow)
        of_means[:, FLOWS] = largest_flow
        return np.asarray(floors)

    def raised(self, sizes: Floats, floors: Floats, level: float) -> Floats:
        """The sizes that errors refer to. Those of a solution at rest are infinite."""
        sizes = np.maximum(sizes, floors)
        means = sizes[:, self.means]
        stds = sizes[:, self.stds]
        is_moving = means[:, FIELD] > AT_REST * level
        of_field = np.where(is_moving, means[:, FIELD], np.inf)[:, None]
        shares = [0, _LEAST_FLOW_SPREAD, *[_LEAST_GOAL_SPREAD] * len(self._readers)]
        least = np.maximum(stds[:, :1] / of_field * shares, _FAINTEST)
        stds[:] = np.maximum(stds, means * np.maximum(least, _NOISE * level / of_field))
        sizes[~is_moving] = np.inf
        return sizes


def relative(errors: Floats, sizes: Floats) -> Floats:
    """At most one, which an error beside no size is."""
    return np.asarray(np.divide(errors, np.maximum(sizes, errors), out=np.zeros_like(errors), where=errors > 0))
