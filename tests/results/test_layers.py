"""Each operation on layers, against the same on dense arrays."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from chaosfem._fem.matrices import from_scipy
from chaosfem._results.layers import Layer, Layers


def drawn(sizes, count, seed):
    """Layers of any prolongations, some of whose rows and columns are empty, and their modes on the finest level."""
    generator = np.random.default_rng(seed)
    levels = generator.permutation(np.append(np.arange(len(sizes)), generator.integers(len(sizes), size=count)))
    layers, prolongations, dense = [], [], np.zeros((sizes[0], len(levels)))
    for number, nodes in enumerate(sizes):
        if number:
            matrix = generator.normal(size=(nodes, len(dense))) * (generator.random((nodes, len(dense))) < 0.3)
            prolongations.append(from_scipy(sparse.csr_array(matrix)))
            dense = matrix @ dense
        positions = np.flatnonzero(levels == number)
        layers.append(Layer(None, positions, generator.normal(size=(nodes, len(positions)))))
        dense[:, positions] = layers[-1].modes
    return Layers(layers, prolongations), dense, generator


@given(st.lists(st.integers(1, 12), min_size=1, max_size=4), st.integers(0, 9), st.integers(0, 1000))
def test_layers_act_like_their_expansion(sizes, count, seed):
    layers, dense, generator = drawn(sizes, count, seed)
    np.testing.assert_allclose(layers.expanded(), dense, atol=1e-12)
    np.testing.assert_allclose(layers.rows(np.arange(len(dense))[1:5]), dense[1:5], atol=1e-12)

    chosen = np.flatnonzero(generator.random(dense.shape[1]) < 0.5)
    np.testing.assert_allclose(layers.squares(chosen), np.square(dense[:, chosen]).sum(axis=1), atol=1e-10)

    factors = generator.normal(size=(dense.shape[1], 3))
    np.testing.assert_allclose(layers.times(factors), dense @ factors, atol=1e-11)

    weights = generator.normal(size=(2, len(dense)))
    np.testing.assert_allclose(layers.combined(from_scipy(sparse.csr_array(weights))), weights @ dense, atol=1e-11)
