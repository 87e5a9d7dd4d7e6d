"""The expectations E[p_α p_β p_γ] between two index sets."""

from functools import lru_cache

import numpy as np

from .. import _core
from .._base.memory import machine_memory
from .._base.types import Floats
from .indices import IndexSet
from .laws.law import Law

_BYTES_PER_TRIPLE = 200


def triple_products(
    laws: tuple[Law, ...], rows: IndexSet, columns: IndexSet, degree: int, members: IndexSet | None = None
) -> _core.TripleProducts:
    """For every γ in the parameters of `laws` up to a total `degree`, or only for the `members`."""
    tables = {}
    for parameter in rows.degrees.keys() | columns.degrees.keys():
        if parameter >= len(laws):
            continue
        row_degree = rows.degrees.get(parameter, 0)
        column_degree = columns.degrees.get(parameter, 0)
        tried = min(row_degree + column_degree, degree)
        used = tried if members is None else min(tried, members.degrees.get(parameter, 0))
        table = _table(laws[parameter], row_degree, column_degree, used)
        if used < tried:
            # The core tries every degree up to the total one before it asks for membership.
            table = np.pad(table, ((0, 0), (0, 0), (0, tried - used)))
        tables[parameter] = table, laws[parameter].symmetric
    codes = None if members is None else members.codes
    limit = machine_memory() // _BYTES_PER_TRIPLE
    return _core.TripleProducts(rows.codes, columns.codes, tables, len(laws), degree, codes, limit)


@lru_cache(maxsize=1024)
def _table(law: Law, rows: int, columns: int, terms: int) -> Floats:
    return law.triple_products(rows, columns, terms)
