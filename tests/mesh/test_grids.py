import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import chaosfem as cf
from chaosfem._api.facade import unwrap
from support.manufactured import CELL_TYPES
from support.unstructured import facet_uses, mapped, volumes

EXTENTS = [(-1.0, 2.0), (0.5, 0.75), (10.0, 12.0)]
SIDES = {2: ["left", "right", "bottom", "top"], 3: ["left", "right", "front", "back", "bottom", "top"]}


@given(st.sampled_from(CELL_TYPES), st.tuples(*[st.integers(1, 6)] * 3))
def test_a_grid_fills_its_box_and_names_its_sides(cell_type, counts):
    dim = 2 if cell_type in ("triangle", "quad") else 3
    mesh = (cf.Mesh.rectangle if dim == 2 else cf.Mesh.box)(*EXTENTS[:dim], cells=counts[:dim], cell_type=cell_type)
    assert (mesh.dim, mesh.cell_type) == (dim, cell_type)
    assert len(mesh.points) == math.prod(count + 1 for count in counts[:dim])
    assert len(mesh.cells) == math.prod(counts[:dim]) * {"triangle": 2, "tetra": 6}.get(cell_type, 1)
    np.testing.assert_allclose(volumes(mesh), np.prod(np.diff(EXTENTS[:dim])) / len(mesh.cells), rtol=1e-12)
    assert np.linalg.det(mapped(mesh, unwrap(mesh).kind.vertices)[1]).min() > 0

    assert list(mesh.boundaries) == SIDES[dim]
    for number, facets in enumerate(mesh.boundaries.values()):
        assert (mesh.points[facets, number // 2] == EXTENTS[number // 2][number % 2]).all()
    named = [frozenset(row) for facets in mesh.boundaries.values() for row in facets.tolist()]
    exterior = {facet for facet, uses in facet_uses(mesh).items() if uses == 1}
    assert set(named) == exterior
    assert len(named) == len(exterior)


def test_counts_may_be_a_number_a_list_or_an_array():
    expected = cf.Mesh.rectangle(cells=3).points
    for cells in ([3, 3], np.array([3, 3]), np.int64(3)):
        np.testing.assert_array_equal(cf.Mesh.rectangle(cells=cells).points, expected)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"cells": 0}, ValueError, "cells must be at least 1"),
        ({"cells": 2.5}, TypeError, "cells must be an integer"),
        ({"cells": True}, TypeError, "cells must be an integer"),
        ({"cells": (2, 2, 2)}, ValueError, "a number or 2 numbers"),
        ({"cells": (2, (2, 2))}, TypeError, "cells must be an integer"),
        ({"cells": 2, "cell_type": "hex"}, ValueError, "'quad', 'triangle'"),
        ({"cells": 2, "x": (1, 0)}, ValueError, "x must be a pair"),
        ({"cells": 2, "y": 1}, ValueError, "y must be a pair"),
        ({"cells": 2, "y": (0, math.inf)}, ValueError, "y must be finite"),
        ({"cells": 2, "x": (-1e308, 1e308)}, ValueError, "cannot resolve"),
        ({"cells": 1000, "x": (1e16, 1e16 + 2)}, ValueError, "cannot resolve"),
        ({"cells": 10**7}, cf.TooLargeError, r"10000000 x 10000000 cells needs about \S+ GB"),
    ],
)
def test_bad_grids_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        cf.Mesh.rectangle(**arguments)
