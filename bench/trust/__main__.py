"""The accuracy benchmark: `python -m bench.trust [--seed N] [--levels]`. It fails if a promise does."""

import argparse
import os
import sys
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

from ..measure import print_table
from .trial import Outcome, trial

LARGEST_ERROR = 1.25
"""Of a converged run, over its tolerance."""
LARGEST_STD_ERROR = 3
"""Over rtol, where the std of log T is at most one."""


def _spread(values: Iterable[float]) -> str:
    known = np.array([value for value in values if not np.isnan(value)])
    return f"{known.min():.2f} / {np.median(known):.2f} / {known.max():.2f}" if len(known) else ""


def report(outcomes: list[Outcome]) -> bool:
    """Prints the figures, and returns whether all promises hold."""
    groups = {
        "Energy norm": [outcome for outcome in outcomes if not outcome.goal],
        "Goal": [outcome for outcome in outcomes if outcome.goal],
        "All": outcomes,
        "Those with further terms": [outcome for outcome in outcomes if outcome.has_further_terms],
        "Those with levels": [outcome for outcome in outcomes if outcome.has_levels],
    }
    rows = []
    for name, group in groups.items():
        converged = [outcome for outcome in group if outcome.converged]
        rows.append(
            [
                name,
                f"{len(converged)} of {len(group)}",
                _spread(outcome.error_over_tolerance for outcome in converged),
                _spread(outcome.effectivity for outcome in converged),
                _spread(outcome.std_error_over_rtol for outcome in converged if outcome.std <= 1),
                _spread(outcome.bound_over_error for outcome in group),
                f"{sum(outcome.brackets_hold for outcome in group)} of {len(group)}",
            ]
        )
    print("Least / median / largest:\n")
    header = [
        "Runs",
        "Converged",
        "Error over tolerance",
        "Effectivity",
        "Std error over rtol",
        "Bound over error",
        "Brackets hold",
    ]
    print_table(header, rows)
    broken = [outcome for outcome in outcomes if not keeps_promises(outcome)]
    for outcome in broken:
        print("Broken:", outcome)
    return not broken


def keeps_promises(outcome: Outcome) -> bool:
    if outcome.bound_over_error < 1 or not outcome.brackets_hold:
        return False
    if not outcome.converged:
        return bool(outcome.warning)
    return outcome.error_over_tolerance <= LARGEST_ERROR and (
        outcome.std > 1 or outcome.std_error_over_rtol <= LARGEST_STD_ERROR
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=320)
    parser.add_argument("--levels", action="store_true", help="use several levels however small a run is")
    parser.add_argument("--each", action="store_true", help="print every outcome")
    arguments = parser.parse_args()
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    outcomes = []
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for found in pool.map(partial(trial, arguments.seed, on_levels=arguments.levels), range(arguments.count)):
            outcomes.append(found)
            if arguments.each:
                print(found, flush=True)
    sys.exit(0 if report(outcomes) else 1)
