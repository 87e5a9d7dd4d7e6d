"""The stored references are what their functions give."""

import numpy as np
import pytest

from support.references import REFERENCES, stored


@pytest.mark.slow
@pytest.mark.parametrize("name", REFERENCES)
def test_a_stored_reference_is_computed_again(name):
    compute, rtol = REFERENCES[name]
    np.testing.assert_allclose(compute(), stored(name), rtol=rtol)
