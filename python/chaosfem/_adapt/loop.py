"""The adaptive loop."""

from .plans import Plan, refine
from .run import Run


def adapt(solve: Plan, run: Run) -> None:
    """Solve, estimate, mark and refine until the run ends. It reports each step to its observer."""
    while True:
        state = solve()
        errors = state.estimate()
        marks = run.mark(state, errors)
        if not run.goes_on(state, errors, marks) or marks is None:
            return
        solve = refine(state, errors, marks, run.stopping.max_dofs)
        # The next solve needs this memory.
        del state
