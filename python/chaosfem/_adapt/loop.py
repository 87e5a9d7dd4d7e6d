"""The adaptive loop."""

from .demands import estimate
from .plans import Plan, refine
from .run import Run


def adapt(solve: Plan, run: Run) -> None:
    """Solve, estimate, mark and refine until the run ends. It reports each step to its observer."""
    while True:
        state = solve()
        verdict = estimate(state, run.stopping)
        marks = run.mark(state, verdict)
        if not run.goes_on(state, verdict, marks) or marks is None:
            return
        solve = refine(state, verdict, marks, run.stopping.max_dofs)
        # The next solve needs this memory.
        del state
