"""Given draws, solved for a problem."""

from collections.abc import Collection, Mapping
from itertools import product

from .._base.communicator import SERIAL, Communicator
from .._base.errors import InputError
from .._base.types import Floats
from .._fields.draws import Design
from .._lanes.nonlinear import lanes_in_time
from .._results.draw_by_draw import sources_of
from .._results.ensemble import Ensemble
from .._results.quantities import Quantity
from .._terms.problem import Problem
from .pilot import TIME_ERROR, Pilot, stepper_for
from .run import Run


def solved(
    problem: Problem,
    order: int,
    design: Design,
    count: int,
    times: Floats | None,
    outputs: Mapping[str, Quantity] | None = None,
    comm: Communicator = SERIAL,
) -> Ensemble:
    """The first so many draws of the design."""
    stepper = lanes = None
    if times is not None:
        lanes = lanes_in_time(problem, order)
        stepper = stepper_for(Pilot(lanes, design.batch(0), list((outputs or {}).values())), times, TIME_ERROR, comm)
    run = Run(problem, order, design, outputs, comm=comm, stepper=stepper, lanes=lanes)
    run.take(count, lambda *_: None)
    run.report_failures()
    return run.ensemble()


def design_for(problem: Problem, design: Design, calibrated: Collection[str]) -> Design:
    """The same draws of the inputs that the problem shares with the design. Its further ones are independent.

    `calibrated` has the names of the inputs of a posterior.
    """
    sources = sources_of(problem.numbering)
    tokens = {source.token for source in sources}
    new = [source for source in sources if source.token not in design.streams]
    lacking = [source for source in design.sources if source.token not in tokens]
    for old, own in product(lacking, new):
        # Only two names that the user gave tell that it is another input.
        if old.name == own.name or any(each.name.startswith("y[") for each in (old, own)):
            raise InputError(
                f"the problem lacks the input {old.name!r} of the ensemble, and has {own.name!r} in its place. "
                "A field that is built anew is independent of the old one, so use the same objects in both problems, "
                "or give the two different names"
            )
    for own in new:
        if own.name in calibrated:
            raise InputError(
                f"this scenario has left out the calibrated input {own.name!r}, and so lacks its draws. "
                "Call with_problem on the posterior itself"
            )
    streams = {token: stream for token, stream in design.extended(new).streams.items() if token in tokens}
    given = {token: values for token, values in design.given.items() if token in tokens}
    return Design(design.entropy, tuple(sources), streams, given=given)
