"""What a time stepper knows of a problem on its mesh: M du/dt + A u = F(t), with u = g(t) on the fixed nodes.

It acts on *blocks*, which have a row for each node, and the fixed ones last. Their columns may be the modes of a chaos
expansion, or draws. F and g are linear in the *factors*, which are one and the value of each schedule.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

from .._base.types import Floats


class Instant(NamedTuple):
    """M rate + A u = F holds on the free rows."""

    time: float
    u: Floats
    rate: Floats
    factors: Floats
    is_output: bool = True


class Solver(Protocol):
    def __call__(self, load: Floats, block: Floats) -> None:
        """Set the block's free rows so that it balances the `load` on them. The load is overwritten."""


class Model(Protocol):
    """Each method returns a new block. Those of A, M and F hold integrals against the nodes' functions."""

    free: int
    """The number of free rows."""
    takes_guesses: bool
    """Whether its solvers start from the free rows that they are given."""

    def stiffness(self, block: Floats) -> Floats:
        """A u, from the stiffness and the masses."""

    def mass(self, block: Floats) -> Floats:
        """M u, from the storage."""

    def load(self, factors: Floats) -> Floats:
        """F, from the loads and the masses' ambient values."""

    def fixed_values(self, factors: Floats) -> Floats:
        """g"""

    def solver(self, shift: float) -> Solver:
        """For A + shift M. Those of all shifts share their sparsity patterns and their multigrid transfers."""

    def steady_state(self, factors: Floats) -> Floats | None:
        """The solution of A u = F, if the problem starts from one."""

    def initial_state(self, factors: Floats, shift: float) -> Floats:
        """Otherwise the projection of the given u_0: (A + shift M) u = F + shift ∫ S u_0 v, for a huge shift.

        Its fixed rows are those of u_0. Where S is zero, that is the steady solution.
        """


class NonlinearModel(Model):
    """A u has a further part that depends on u in any way, and so may M u."""

    @abstractmethod
    def euler_step(self, u: Floats, guess: Floats, size: float, factors: Floats, time: float) -> tuple[Floats, Floats]:
        """The end of a backward Euler step from u, and its rate. `guess` is of the change, and `time` is at the end.

        A step to time zero leaves the fixed rows as they are.
        """

    @abstractmethod
    def limited(self, u: Floats, step: Floats) -> Floats:
        """u plus the step, as far as that stays within the bounds of the terms."""


class Adjoint(Protocol):
    """It collects the slopes of one result in all that a model is made of. The stepper calls it backward in time."""

    def of_output(self, instant: Instant) -> tuple[Floats, Floats]:
        """The slopes of the result in u and in its rate at this output, as new blocks."""

    def of_step(self, end: Instant, base: Floats | None, shift: float, in_u: Floats, in_rate: Floats | None) -> Floats:
        """For the equations at `end`, whose rate is the `shift` times the rise from a base, and whose fixed rows are g.

        It takes the slopes in u and in the rate, and returns that in the base. A linear model needs no `base` itself.
        """

    def of_initial_state(self, start: Instant, shift: float, in_u: Floats) -> None: ...


Tape: TypeAlias = list[Callable[[Adjoint, Floats], Floats]]
"""For each step, the way from a result's slope in the state after it to that in the state before it."""
