"""The adaptive loop."""

from .demands import check_convergence
from .ladder import Ladder
from .moves import Plan, balanced_move
from .run import Run


def adapt(solve: Plan, run: Run) -> None:
    """Solve, estimate, mark and refine until the run ends. It reports each step to its observer."""
    ladder = Ladder(run.stopping)
    while True:
        state = solve()
        verdict = check_convergence(state, run.stopping)
        move = None
        if run.needs_step(state, verdict):
            move = ladder.move(state, verdict) or balanced_move(state, verdict, run.stopping)
        if not run.goes_on(state, verdict, move) or move is None:
            return
        solve = move.prepare()
        # The next solve needs this memory.
        del state, verdict, move
