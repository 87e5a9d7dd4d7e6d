"""The public sampler."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import checked_seed, fraction, instance, integer
from .._base.errors import InputError, InputTypeError, warn
from .._base.mpi.communicator import communicator_of
from .._base.runtime import running
from .._base.types import Floats
from .._fem.degrees import checked_order
from .._fields.draws import Design
from .._lanes.nonlinear import lanes_in_time
from .._output.ensemble_file import load_ensemble
from .._results import ensemble as inner
from .._results.draw_by_draw import sources_of
from .._sampling.pilot import TIME_ERROR, Pilot, stepper_for
from .._sampling.run import Run, attached, stepper_of, warn_of_coarse_cells
from .._solvers.time_stepping import Stepper
from .._terms.problem import Problem
from .collective import require_one_call
from .ensemble import Ensemble, inner_ensemble, public_ensemble
from .facade import unwrap
from .problem import Diffusion, checked_times
from .quantities import Quantity, listed_quantities, named_quantities
from .watcher import Watcher

_TIME_SHARE = 0.25
"""Of `rtol`, for the steps in time."""


def sample(
    problem: Diffusion,
    n: int | None = None,
    *,
    rtol: float | None = None,
    outputs: Quantity | Sequence[Quantity] | None = None,
    order: int = 1,
    times: ArrayLike | None = None,
    sobol: bool = False,
    seed: Any = 0,
    progress: bool | str = "auto",
    checkpoint: str | os.PathLike[str] | None = None,
    start: Ensemble | str | os.PathLike[str] | None = None,
    threads: int | None = None,
    comm: Any = None,
) -> Ensemble:
    """Solve many draws of a problem on its own mesh. It takes every problem: whole fields, facies, nonlinear terms.

    Parameters
    ----------
    problem : Diffusion
        What to solve.
    n : int, optional
        The number of draws. Powers of two give the smallest errors for their cost. Give this or `rtol`.
    rtol : float, optional
        Stop when the standard errors of the mean and of the std are below this share of the std: for each of the
        `outputs`, or without any in the root mean square over the nodes. That takes 256 draws at least.
    outputs : quantity or list of quantities, optional
        Keep only these, so that memory does not grow with nodes times draws.
    order : int
        The order of the elements: 1 or 2.
    times : array, optional
        For a problem with `storage`, the times of the result. They rise from zero or later, and `rtol` holds at each.
        The steps are chosen for a relative error of a quarter of `rtol`, or with `n` of 1e-3.
    sobol : bool
        Whether to solve each draw again for each random input and once more, as `.sobol()` needs.
    seed : optional
        As for `numpy.random.default_rng`. The draws depend on it, and not on `n`, the mesh, the threads or the ranks.
    progress : bool or "auto"
        Whether to show a bar. With "auto", terminals and notebooks do.
    checkpoint : str or path, optional
        The ensemble is saved there now and then, and when the run ends in any way.
    start : Ensemble, str or path, optional
        Go on from these draws, with their seed. `n` counts them too. `outputs`, `order`, `times` and `sobol` must be
        theirs.
    threads : int, optional
        As in `solve`. Functions in the problem are called from all of them.
    comm : mpi4py communicator, optional
        Its ranks share the draws. All must make the same call, and each gets the whole ensemble.

    Notes
    -----
    A draw of a nonlinear problem may have no solution. It then holds NaN, and the result's `failures` says why.

    On Ctrl-C or an error, the exception carries the draws before it as its attribute `result`.

    Examples
    --------
    >>> import chaosfem as cf
    >>> mesh = cf.Mesh.rectangle(cells=16)
    >>> log_t = cf.gaussian_field(mesh, cf.Exponential(1, 0.3))
    >>> problem = cf.Diffusion(mesh, cf.exp(log_t), dirichlet={"left": 1, "right": 0})
    >>> head = cf.sample(problem, rtol=0.03).at((0.5, 0.5))
    >>> print(f"{head.mean():.1f}", bool(head.standard_error("std") < 0.05 * head.std()))
    0.5 True
    """
    communicator = communicator_of(comm)
    with running(threads, communicator):
        posed = unwrap(instance("problem", problem, Diffusion))
        instants = None if times is None else checked_times(posed, times)
        posed = posed.steady() if times is None else posed
        if (n is None) == (rtol is None):
            raise InputError("give exactly one of n and rtol")
        n = None if n is None else integer("n", n, 1)
        rtol = None if rtol is None else fraction("rtol", rtol)
        order = checked_order(order)
        if not isinstance(sobol, bool | np.bool_):
            raise InputTypeError(f"sobol must be True or False, not {sobol!r}")
        kept = None if outputs is None else named_quantities("outputs", outputs)
        if kept is not None and len(kept) < len(listed_quantities("outputs", outputs)):
            raise InputError("outputs has the same quantity twice")
        if kept == {}:
            raise InputError("outputs is an empty list: name a quantity, or leave it out to keep all nodes")
        watcher = Watcher("sample", problem, progress, checkpoint, communicator)

        design = Design.of(sources_of(posed.numbering), communicator.common_seed(checked_seed(seed)))
        earlier = None if start is None else _checked_start(start, posed, order, instants, design, seed)
        if earlier and checkpoint is not None and n is not None and n < earlier.count:
            raise InputError(f"n={n} is below the {earlier.count:,} draws of start, which the checkpoint would lose")
        design = earlier.design if earlier else design
        arguments = {"n": n, "rtol": rtol, "order": order, "sobol": sobol, "checkpoint": checkpoint}
        drawn = {"outputs": list(kept or ()), "seed": str(design.entropy), "start": earlier and earlier.count}
        require_one_call(communicator, "sample", posed, instants, **arguments, **drawn)
        communicator.require_same("the order in which they made the inputs", [*design.streams.values()])

        stepper = lanes = None
        if instants is not None:
            lanes = lanes_in_time(posed, order)
            tolerance = TIME_ERROR if rtol is None else _TIME_SHARE * rtol
            pilot = Pilot(lanes, design.batch(0), list((kept or {}).values()))
            stepper = (
                _resumed_stepper(earlier, pilot, tolerance)
                if earlier
                else stepper_for(pilot, instants, tolerance, communicator)
            )
            del pilot
        run = Run(posed, order, design, kept, sobol=bool(sobol), comm=communicator, stepper=stepper, lanes=lanes)
        if earlier:
            run.resume(earlier)
        warn_of_coarse_cells(posed, order)
    with watcher.watching(lambda: run.ensemble() if run.count else None), running(threads, communicator):
        if n is not None:
            run.take(n, watcher.observe)
        elif rtol is not None:
            run.converge(rtol, watcher.observe)
    run.report_failures()
    return public_ensemble(run.ensemble(), problem)


def _resumed_stepper(start: inner.Ensemble, pilot: Pilot, tolerance: float) -> Stepper:
    """All draws of a run take the same steps."""
    stepper = stepper_of(start, pilot.lanes.problem)
    assert stepper is not None
    if (error := float(pilot.time_errors(stepper).errors.max())) > tolerance / _TIME_SHARE:
        warn(f"the steps of start have a relative error of {error:.1g}, which further draws keep. A new run has less")
    return stepper


def ensemble_in(start: object) -> inner.Ensemble:
    if isinstance(start, str | os.PathLike):
        return load_ensemble(start)
    if not isinstance(start, Ensemble):
        raise InputTypeError(f"start must be an Ensemble or a path, not {type(start).__name__}")
    return inner_ensemble(start)


def _checked_start(
    start: object, problem: Problem, order: int, times: Floats | None, design: Design, seed: Any
) -> inner.Ensemble:
    earlier = ensemble_in(start)
    if earlier.design.given:
        raise InputError("start is a posterior, which has no further draws. Give it to calibrate(start=...)")
    if order != earlier.order:
        raise InputError(f"order={order} does not match start, which has order {earlier.order}")
    if not np.array_equal(np.asarray(times), np.asarray(earlier.times)):
        raise InputError("times must be those of start")
    is_default = seed is None or (isinstance(seed, int) and seed == 0)
    if not is_default and design.entropy != earlier.design.entropy:
        raise InputError("start was drawn with another seed. Leave seed out to go on with that one")
    return earlier if earlier.origin is problem else attached(earlier, problem, "start")
