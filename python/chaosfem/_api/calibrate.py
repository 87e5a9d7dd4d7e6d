"""The public calibration."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import checked_seed, finite_array, frozen, instance, integer
from .._base.communicator import SERIAL, Communicator
from .._base.errors import InputError, InputTypeError
from .._base.mpi.communicator import communicator_of
from .._base.runtime import running
from .._base.types import Floats
from .._calibration.chains import Chains
from .._calibration.misfit import Measurements, Misfit
from .._calibration.verdict import warn_of_doubts
from .._fem.degrees import checked_order
from .._results import ensemble as inner
from .._sampling.run import attached, warn_of_coarse_cells
from .._sampling.scenarios import solved
from .._terms.problem import Problem
from .collective import require_one_call
from .ensemble import Ensemble, public_ensemble
from .facade import unwrap
from .problem import Diffusion, checked_times
from .quantities import Quantity, checked_quantity
from .sample import ensemble_in
from .watcher import Watcher


@dataclass(frozen=True, eq=False)
class Observed:
    """A measurement of a quantity, with a normal error. Or several, at different times.

    Parameters
    ----------
    quantity : PointValue, Average, Flux, Leakage, Storage, Gradient, Maximum or Minimum
        What was measured.
    value : float or array
        What was found.
    noise : float or array
        The standard deviation of the error, which includes that of the model. Errors are independent.
    time : float or array, optional
        When. Without it, the measurement is of the steady state.

    Examples
    --------
    >>> import chaosfem as cf
    >>> cf.Observed(cf.PointValue((30, 0)), [-0.2, -0.5], noise=0.02, time=[1, 10]).value
    array([-0.2, -0.5])
    """

    quantity: Quantity
    value: Any
    noise: Any
    time: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checked_quantity("quantity", self.quantity)
        names = ["value", "noise"] if self.time is None else ["value", "noise", "time"]
        arrays = {name: finite_array(name, getattr(self, name)) for name in names}
        shapes = {name: array.shape for name, array in arrays.items() if array.ndim}
        if not all(shape == arrays["value"].shape == (max(shape[0], 1),) for shape in shapes.values()):
            raise InputError(f"value, and any arrays of noise and time, must have one length, not the shapes {shapes}")
        if (least := arrays["noise"].min()) <= 0:
            raise InputError(f"noise must be positive, not {least:g}")
        if self.time is not None and (first := arrays["time"].min()) < 0:
            raise InputError(f"time must not be negative, since time starts at 0, but is {first:g}")
        for name, array in arrays.items():
            object.__setattr__(self, name, frozen(array.copy()) if array.ndim else float(array))


def calibrate(
    problem: Diffusion,
    observations: Observed | Sequence[Observed],
    n: int = 400,
    *,
    order: int = 1,
    times: ArrayLike | None = None,
    seed: Any = 0,
    progress: bool | str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    start: Ensemble | str | os.PathLike[str] | None = None,
    threads: int | None = None,
    comm: Any = None,
) -> Ensemble:
    """Draw from the posterior of the problem's random inputs, given some measurements. Each draw is a true solve.

    Parameters
    ----------
    problem : Diffusion
        Its random inputs are the prior. Its mesh is kept.
    observations : Observed, or a list of them
        The measurements.
    n : int
        How many independent draws the result must be worth, for each input. It takes 160 at least.
    order : 1 or 2
        Of the elements.
    times : rising numbers, optional
        Those of the result. By default it is steady, or for measurements in time at the last of them.
    seed, progress, checkpoint, threads, comm
        As in `sample`. The draws of a run that has not ended lack the forecast at `times`.
    start : Ensemble or path, optional
        A posterior of the same problem, priors and observations, whose chains go on.

    Returns
    -------
    Ensemble
        It also has `converged`, `inputs` and `best`, and prints its diagnostics.

    Examples
    --------
    >>> import chaosfem as cf
    >>> k = cf.lognormal(1, 1, name="k")
    >>> problem = cf.Diffusion(cf.Mesh.rectangle(cells=2), k, dirichlet={"left": 1, "right": 0})
    >>> posterior = cf.calibrate(problem, cf.Observed(cf.Flux("right"), 2.0, noise=0.1))
    >>> print(posterior.converged, f"{posterior.inputs['k'].mean():.1f} ± {posterior.inputs['k'].std():.1f}")
    True 2.0 ± 0.1
    """
    communicator = communicator_of(comm)
    with running(threads, communicator):
        posed = unwrap(instance("problem", problem, Diffusion))
        if not posed.laws:
            raise InputError(
                "the problem has nothing random, so measurements can change nothing. Give an input a prior"
            )
        labels, measurements = _measurements(observations, posed)
        n = integer("n", n, 1)
        order = checked_order(order)
        if times is None and measurements.times is not None:
            times = [measurements.times.max()]
        instants = None if times is None else checked_times(posed, times)
        forecast = posed.steady() if instants is None else posed
        watcher = Watcher("calibrate", problem, progress, checkpoint, communicator)
        entropy = int(np.random.default_rng(communicator.common_seed(checked_seed(seed))).integers(2**63))
        arguments = {"n": n, "order": order, "seed": str(entropy), "checkpoint": checkpoint, "start": start is None}
        require_one_call(communicator, "calibrate", forecast, instants, **arguments)
        communicator.require_same("the observations", labels, *(part for part in measurements[1:] if part is not None))

        measured = posed.steady() if measurements.times is None else posed
        misfit = Misfit(measured, order, measurements)
        warn_of_coarse_cells(posed, order)
        chains = Chains(misfit, labels, entropy, n, communicator)
        values = misfit.lanes.space.size * (1 if instants is None else len(instants))

    def posterior(own: Problem, at: Floats | None, ranks: Communicator, *, is_judged: bool) -> inner.Ensemble:
        with running(threads, ranks):
            design, fit = chains.outcome(is_judged=is_judged)
            return replace(solved(own, order, design, len(fit.residuals), at, comm=ranks), fit=fit)

    def so_far() -> inner.Ensemble | None:
        """It leaves out the forecast, which may take long, or be what has failed."""
        if result or not chains.has_started:
            return result
        last = None if measurements.times is None else measurements.times.max(keepdims=True)
        return posterior(measured, last, SERIAL, is_judged=False)

    result: inner.Ensemble | None = None
    with watcher.watching(so_far):
        with running(threads, communicator):
            if start is None:
                chains.begin(values)
            else:
                _resume(chains, ensemble_in(start), posed, order, values)
            chains.run(watcher.observe)
        result = posterior(forecast, instants, communicator, is_judged=True)
    assert result.fit is not None
    warn_of_doubts(result.fit, chains.wanted, chains.potential)
    return public_ensemble(result, problem)


def _measurements(observations: object, problem: Problem) -> tuple[list[str], Measurements]:
    """With a label for each distinct quantity."""
    given = [observations] if isinstance(observations, Observed) else observations
    if not isinstance(given, list | tuple):
        raise InputTypeError(f"observations must be a list of Observed, not {type(given).__name__}")
    if not given:
        raise InputError("observations is an empty list. Without measurements, use `sample`")
    listed = [instance(f"observations[{number}]", each, Observed) for number, each in enumerate(given)]
    steady = [number for number, each in enumerate(listed) if each.time is None]
    if len(steady) < len(listed) and not problem.storage:
        raise InputError("an observation has a time, but the problem does not change: give it storage= and initial=")
    is_in_time = len(steady) < len(listed) or bool(problem.schedules)
    if is_in_time and steady and not problem.starts_steady:
        raise InputError(
            f"observations[{steady[0]}] needs a time, since the problem does not start from a steady state"
        )

    quantities = {repr(each.quantity): checked_quantity("quantity", each.quantity) for each in listed}
    numbers = {label: number for number, label in enumerate(quantities)}
    rows = [
        np.broadcast_arrays(
            numbers[repr(each.quantity)], np.atleast_1d(each.value), each.noise, 0 if each.time is None else each.time
        )
        for each in listed
    ]
    which, values, noises, times = map(np.concatenate, zip(*rows, strict=True))
    return list(quantities), Measurements(
        list(quantities.values()), which, values, noises, times.astype(float) if is_in_time else None
    )


def _resume(chains: Chains, start: inner.Ensemble, problem: Problem, order: int, values: int) -> None:
    if start.fit is None:
        raise InputError("start must be a posterior from calibrate, and not an ensemble of the prior")
    if order != start.order:
        raise InputError(f"order={order} does not match start, which has order {start.order}")
    start = attached(start, problem, "start")
    assert start.fit is not None
    if not chains.resume(start.design, start.fit, values):
        raise InputError(
            "start belongs to other observations, other priors or another problem. For new ones, calibrate afresh"
        )
