"""The public function of results and inputs, draw by draw."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.errors import InputError, InputTypeError
from .._base.runtime import running
from .._base.types import Floats
from .._results.draw_by_draw import Operand, one_by_one
from .coefficients import as_composite
from .collective import collective
from .samples import Samples, operand_of, public_samples


@collective
def apply(function: Callable[..., Any], *results: Any) -> Samples:
    """Any function of results and of random inputs, draw by draw.

    Expansions are evaluated at the inputs of the samples among the arguments, or without any at 16,384 draws.

    Parameters
    ----------
    function : callable
        It gets the values of one draw, and returns a number or an array. A truth value counts as one or zero.
    results : Samples, Expansion, random input, or numbers
        An input is a single number, such as a `Parameter`, a `lognormal` or a distribution. One that the problem
        has takes its value in each draw, in its own units. Any other is independent of the results.

    Examples
    --------
    The flow is k here, so the resistance 1 / k times it is one in every draw:

    >>> import chaosfem as cf
    >>> k = cf.lognormal(2, 1)
    >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), k, dirichlet={"left": 1, "right": 0})
    >>> flow = cf.sample(problem, 64).quantity(cf.Flux("right"))
    >>> print(f"{cf.apply(lambda flow, k: flow / k, flow, k).mean():.6f}")
    1.000000
    """
    if not callable(function):
        raise InputTypeError(f"function must be callable, not {type(function).__name__}")
    operands = [_operand(f"argument {number} of apply", value) for number, value in enumerate(results, start=2)]
    if all(isinstance(operand, np.ndarray) for operand in operands):
        raise InputError("apply needs at least one result or random input")
    name = getattr(function, "__name__", "")
    with running():
        return public_samples(one_by_one(function, operands, name if name.isidentifier() else "a function"))


def _operand(name: str, value: Any) -> Operand | Floats:
    if (operand := operand_of(name, value)) is not None:
        return operand
    data = as_composite(name, value).data(name)
    if not data.is_single:
        raise InputError(f"{name} varies in space. Give its values at some points, as `field.at(points)`")
    return data
