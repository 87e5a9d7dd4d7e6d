"""The public way to correlate single numbers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import finite_array
from .._base.errors import InputError, InputTypeError
from .._base.types import Floats
from .._fields.composite import Composite
from .._fields.copula import DEPENDENT, Marginal, joined
from .._fields.field_coefficients import Affine, Exp
from .coefficients import Coefficient, as_composite, exp
from .facade import wrap
from .fields import AffineField


def correlated(inputs: Sequence[Any], matrix: ArrayLike) -> tuple[Any, ...]:
    """The same single numbers, each with its own distribution, but joined by a Gaussian copula.

    Use the results in place of the inputs. Sobol indices count them as one input, named like "k+h".

    Parameters
    ----------
    inputs : sequence
        Each is a distribution, a `Parameter`, a `lognormal` or a `loguniform`, and may be scaled or shifted.
    matrix : array of shape (len(inputs), len(inputs))
        The correlations of their normal scores. For normal numbers these are their own correlations, and for
        lognormal ones those of their logarithms. A rank correlation ρ takes 2 sin(π ρ / 6).

    Examples
    --------
    >>> import chaosfem as cf
    >>> k, h = cf.lognormal(15, 3, name="k"), cf.Parameter(cf.Uniform(8, 16), name="h")
    >>> k, h = cf.correlated([k, h], [[1, 0.6], [0.6, 1]])
    >>> cf.Diffusion(cf.Mesh.rectangle(cells=2), k, source=1, robin={"top": (h, 0)}).parameter_names
    ('k+h[0]', 'k+h[1]')
    """
    if not isinstance(inputs, list | tuple):
        raise InputTypeError(f"inputs must be a list of random numbers, not {type(inputs).__name__}")
    if len(inputs) < 2:
        raise InputError(f"correlated needs at least two inputs, not {len(inputs)}")
    labels = [f"inputs[{number}]" for number in range(len(inputs))]
    marginals = [Marginal.of(label, as_composite(label, value)) for label, value in zip(labels, inputs, strict=True)]
    tokens = [marginal.owner.token for marginal in marginals]
    for label, token in zip(labels, tokens, strict=True):
        if (first := labels[tokens.index(token)]) != label:
            raise InputError(f"{first} and {label} are the same random number. Give it once, and scale the result")
    return tuple(map(_public, joined(marginals, _checked_matrix(matrix, len(inputs)))))


def _checked_matrix(given: ArrayLike, count: int) -> Floats:
    matrix = finite_array("matrix", given)
    if matrix.shape != (count, count):
        example = ", as [[1, r], [r, 1]] is" if count == 2 else ""
        raise InputError(f"matrix must be square with shape ({count}, {count}){example}, not of shape {matrix.shape}")
    for row, value in enumerate(matrix.diagonal()):
        if abs(value - 1) > DEPENDENT:
            raise InputError(
                f"matrix must have ones on its diagonal, but matrix[{row}, {row}] is {value:.12g}. "
                "It holds correlations, not covariances"
            )
    for row, column in np.argwhere(np.abs(matrix - matrix.T) > DEPENDENT):
        raise InputError(
            f"matrix must be symmetric, but matrix[{row}, {column}] is {matrix[row, column]:.12g} "
            f"and matrix[{column}, {row}] is {matrix[column, row]:.12g}"
        )
    for row, column in np.argwhere(np.abs(matrix) > 1 + DEPENDENT):
        raise InputError(f"a correlation lies in [-1, 1], but matrix[{row}, {column}] is {matrix[row, column]:.12g}")
    if (least := np.linalg.eigvalsh(matrix)[0]) < -DEPENDENT:
        raise InputError(
            f"matrix must be positive semi-definite, but has the eigenvalue {least:.3g}: "
            "no numbers can have all of these correlations at once"
        )
    return matrix


def _public(composite: Composite) -> Any:
    """A normal number is a field, and so takes sums. A lognormal one has its `field`."""
    (material,) = composite.materials
    if isinstance(material.random, Affine):
        return wrap(AffineField, material.random.field.times(material.factor))
    if isinstance(material.random, Exp) and material.factor == 1.0:
        return exp(wrap(AffineField, material.random.field))
    return Coefficient(material.random if material.random and material.factor == 1.0 else composite)
