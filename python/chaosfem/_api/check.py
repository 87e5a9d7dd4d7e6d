"""The public comparison of a solution with true solves."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.checks import checked_seed, frozen, instance, integer
from .._base.memory import require_memory
from .._base.runtime import running
from .._results.check import compare
from .collective import collective
from .facade import unwrap
from .quantities import Quantity, checked_quantities, listed_quantities
from .solution import Solution


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """What `check` returns. It prints as a table.

    Attributes
    ----------
    parameters : array of shape (samples, parameters)
        Where the true solves were made.
    error : float
        The root mean square error over samples and nodes, divided by the root mean square of `std()` over the nodes.
    quantity_errors : array
        The root mean square error of each quantity, in its units.
    """

    parameters: NDArray[np.float64]
    error: float
    quantity_errors: NDArray[np.float64]
    _rows: tuple[tuple[str, float], ...] = field(repr=False)

    def __repr__(self) -> str:
        width = max(len(name) for name in ["u at the nodes", *(name for name, _ in self._rows)])
        lines = [
            f"{f'{len(self.parameters)} true solves':{width}}   rms error  over std",
            f"{'u at the nodes':{width}}  {'':>10}  {self.error:8.2e}",
        ]
        for (name, deviation), error in zip(self._rows, self.quantity_errors, strict=True):
            ratio = f"{error / deviation:8.2e}" if deviation else ""
            lines.append(f"{name:{width}}  {error:10.3e}  {ratio}".rstrip())
        return "\n".join(lines)


@collective
def check(
    solution: Solution,
    quantities: Sequence[Quantity] | Quantity = (),
    *,
    samples: int = 32,
    seed: Any = 0,
    threads: int | None = None,
) -> Check:
    """Compare a solution with true solves on its own mesh, at random parameters.

    This tests the expansion in the parameters, and not the mesh. It shares nothing with the error estimate. Rare
    values of the parameters are rarely drawn, so it says little about far tails.

    Parameters
    ----------
    solution : Solution
        From `solve`, `adapt`, or `load` with its problem.
    quantities : sequence of PointValue, Average or Flux
        Further values to compare.
    samples : int
        The number of true solves.
    seed : optional
        As for `numpy.random.default_rng`.
    threads : int, optional
        As in `solve`.

    Returns
    -------
    Check
        It has the samples as `parameters`, the relative `error` at the nodes, and `quantity_errors`.

    Examples
    --------
    >>> import chaosfem as cf
    >>> u = cf.solve(cf.gallery.darcy(terms=3), cf.IndexSet.total_degree(3, 4))
    >>> found = cf.check(u, [cf.Flux("right")], samples=8)
    >>> found.parameters.shape, found.error < 0.01, bool(found.quantity_errors[0] < 1e-3)
    ((8, 3), True, True)
    """
    inner = unwrap(instance("solution", solution, Solution))
    given = listed_quantities("quantities", quantities)
    samples = integer("samples", samples, 1)
    require_memory(16 * samples * max(len(inner.laws), 1), f"{samples} samples")
    with running(threads):
        found = compare(inner, checked_quantities("quantities", given), samples, checked_seed(seed))
    rows = tuple(zip(map(repr, given), found.quantity_deviations.tolist(), strict=True))
    return Check(frozen(found.parameters), found.error, frozen(found.quantity_errors), rows)
