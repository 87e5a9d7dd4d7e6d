"""Given draws, solved for a problem."""

from collections.abc import Mapping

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


def design_for(problem: Problem, design: Design) -> Design:
    """The same draws of the inputs that the problem shares with the design. Its further ones are independent."""
    sources = sources_of(problem.numbering)
    tokens = {source.token for source in sources}
    new = [source for source in sources if source.token not in design.streams]
    lacking = [source for source in design.sources if source.token not in tokens]
    if new and lacking:
        raise InputError(
            f"the problem lacks the input {lacking[0].name!r} of the ensemble, and has {new[0].name!r} in its place. "
            "A field that is built anew is independent of the old one, so use the same objects in both problems"
        )
    streams = {token: stream for token, stream in design.extended(new).streams.items() if token in tokens}
    given = {token: values for token, values in design.given.items() if token in tokens}
    return Design(design.entropy, tuple(sources), streams, given=given)
