"""The public comparison of a solution with true solves."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.checks import checked_seed, frozen, instance, integer
from .._base.memory import require_memory
from .._base.runtime import running
from .._results.check import Comparison, compare
from .._results.transient import Transient
from .._sampling.check import compare_in_time, mesh_errors
from .collective import collective
from .ensemble import Ensemble, inner_ensemble
from .quantities import Quantity, checked_quantities, listed_quantities, named_quantities
from .solution import Solution
from .solution_in_time import inner_solution


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """What `check` returns. It prints as a table.

    Attributes
    ----------
    parameters : array of shape (samples, parameters)
        Where the true solves were made. For an ensemble it has no columns.
    error : float
        The root mean square error over samples and nodes, divided by the root mean square of `std()` over the nodes.
    quantity_errors : array
        The root mean square error of each quantity, in its units.
    quantity_shifts : array
        The mean of those errors: the result, less the true solves.
    """

    parameters: NDArray[np.float64]
    error: float
    quantity_errors: NDArray[np.float64]
    quantity_shifts: NDArray[np.float64]
    _rows: tuple[tuple[str, float], ...] = field(repr=False)
    _solves: str = field(default="true solves", repr=False)

    def __repr__(self) -> str:
        title = f"{len(self.parameters)} {self._solves}"
        width = max(len(name) for name in [title, "u at the nodes", *(name for name, _ in self._rows)])
        lines = [
            f"{title:{width}}   rms error  over std" + "  mean error" * bool(self._rows),
            f"{'u at the nodes':{width}}  {'':>10}  {self.error:8.2e}",
        ]
        for (name, deviation), error, shift in zip(self._rows, self.quantity_errors, self.quantity_shifts, strict=True):
            ratio = f"{error / deviation:8.2e}" if deviation else ""
            lines.append(f"{name:{width}}  {error:10.3e}  {ratio:8}  {shift:10.2e}")
        return "\n".join(lines)


@collective
def check(
    solution: Solution | Ensemble,
    quantities: Sequence[Quantity] | Quantity = (),
    *,
    samples: int = 32,
    seed: Any = 0,
    threads: int | None = None,
) -> Check:
    """Compare a solution with true solves on its own mesh, or an ensemble with the same draws on a finer mesh.

    For a solution, this tests the expansion in the parameters, and not the mesh. It shares nothing with the error
    estimate. Rare values of the parameters are rarely drawn, so it says little about far tails.

    For an ensemble, it tests the mesh: the first draws are solved again with every cell split. The finer mesh has
    an error too, so the ensemble's own is 4/3 of the difference on smooth problems, and about twice it on rough ones.

    With `times`, those solves take each step as two, and the errors are root mean squares over the times too.

    Parameters
    ----------
    solution : Solution or Ensemble
        From `solve`, `adapt`, `sample`, or `load` with its problem.
    quantities : quantity or list of quantities
        Further values to compare. By default they are an ensemble's `outputs`, if it has any.
    samples : int
        The number of true solves.
    seed : optional
        As for `numpy.random.default_rng`. An ensemble's draws have their own.
    threads : int, optional
        As in `solve`.

    Returns
    -------
    Check
        It has the samples as `parameters`, the relative `error` at the nodes, `quantity_errors` and
        `quantity_shifts`.

    Examples
    --------
    >>> import chaosfem as cf
    >>> u = cf.solve(cf.gallery.darcy(terms=3), cf.IndexSet.total_degree(3, 4))
    >>> found = cf.check(u, [cf.Flux("right")], samples=8)
    >>> found.parameters.shape, found.error < 0.01, bool(found.quantity_errors[0] < 1e-3)
    ((8, 3), True, True)
    """
    samples = integer("samples", samples, 1)
    if isinstance(solution, Ensemble):
        ensemble = inner_ensemble(solution)
        named = named_quantities("quantities", quantities) or ensemble.outputs or {}
        with running(threads):
            return _public(mesh_errors(ensemble, named, samples), list(named), "draws on a finer mesh")

    inner = inner_solution(instance("solution", solution, Solution))
    given = listed_quantities("quantities", quantities)
    require_memory(16 * samples * max(len(inner.inputs.laws), 1), f"{samples} samples")
    with running(threads):
        if isinstance(inner, Transient):
            named = named_quantities("quantities", given)
            return _public(compare_in_time(inner, named, samples, checked_seed(seed)), list(named), "true solves")
        found = compare(inner, checked_quantities("quantities", given), samples, checked_seed(seed))
    return _public(found, list(map(repr, given)), "true solves")


def _public(found: Comparison, names: list[str], solves: str) -> Check:
    errors = np.sqrt(np.square(found.differences).mean(axis=0))
    rows = tuple(zip(names, found.deviations.tolist(), strict=True))
    return Check(
        frozen(found.parameters), found.error, frozen(errors), frozen(found.differences.mean(axis=0)), rows, solves
    )
