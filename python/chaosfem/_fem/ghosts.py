"""Functions that several ranks hold, because they live on cells of each.

Every rank has a row for each function on its own cells. The lowest rank that has a function is its *owner*, and the
other rows of it are *ghosts*. Values, such as those of a solution, are the same in all rows of a function. Integrals,
such as residuals, are the sum of its rows: each rank integrates over its own cells, and sends nothing. The dot product
of values with integrals is then the sum of the ranks' own.
"""

import numpy as np

from .._base.communicator import Communicator
from .._base.routes import Route
from .._base.types import Floats, Ints


class Border:
    """The rows of a rank that other ranks may have too, with the owner of each.

    Their `keys` name the same functions on all ranks. The arrays are sorted by key.
    """

    def __init__(self, comm: Communicator, rows: Ints, keys: Ints) -> None:
        self.comm = comm
        order = np.argsort(keys)
        self.rows = rows[order]
        self.keys = keys[order].astype(np.int64)
        all_keys = comm.joined(self.keys)
        ranks = comm.joined(np.full(len(keys), comm.rank, np.int32))
        is_ours = np.isin(all_keys, self.keys)
        # The ranks rise, so a key's first appearance is with its owner.
        _, first_appearances = np.unique(all_keys[is_ours], return_index=True)
        self.owners = ranks[is_ours][first_appearances]

    @property
    def ghosts(self) -> Ints:
        """The rows that another rank owns."""
        return np.compress(self.owners != self.comm.rank, self.rows)

    def renumber(self, new_of: Ints) -> None:
        self.rows = new_of[self.rows]

    def rows_of(self, keys: Ints) -> Ints:
        rows: Ints = self.rows[np.searchsorted(self.keys, keys)]
        return rows


class Ghosts:
    """The ghost nodes among the first `rows` rows. The methods work in place, on arrays with at least so many."""

    def __init__(self, border: Border, rows: int) -> None:
        is_ghost = (border.owners != border.comm.rank) & (border.rows < rows)
        self._rows = border.rows[is_ghost]
        self._route = Route(border.comm, border.owners[is_ghost], border.keys[is_ghost], border.rows_of)

    def collect(self, integrals: Floats) -> None:
        """Move all of each sum to the owner."""
        self._route.add_back(integrals[self._rows], integrals)
        integrals[self._rows] = 0

    def spread(self, values: Floats) -> None:
        """Give each ghost its owner's value."""
        values[self._rows] = self._route.fetch(values)

    def total(self, integrals: Floats) -> None:
        """Give all rows of a function their sum."""
        self.collect(integrals)
        self.spread(integrals)
