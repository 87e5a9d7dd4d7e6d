"""The paper's six tables, computed afresh and printed beside its values."""

import math
import time
import warnings
from collections.abc import Iterable
from functools import cache

from .._api.adapt import adapt
from .._api.estimate import estimate
from .._api.gallery import bespalov_xu
from .._api.indices import IndexSet
from .._api.result import Result
from .._api.solve import solve
from .._api.strategy import Strategy
from .._base.errors import Warning
from .._paper.printed import ADAPTIVE_TABLES, EFFECTIVITY_TABLES, MISPRINTS, Effectivity, Run

EFFECTIVITY_TOLERANCE = 2e-4


@cache
def reference_energy(field: str, amplitude: float) -> float:
    """Of the paper's reference solution: biquadratic elements on 128 x 128 cells, and total degree 4."""
    problem = bespalov_xu(field, "exp", amplitude, terms=3, cells=128)
    return solve(problem, IndexSet.total_degree(3, 4), order=2, rtol=1e-6).energy


def effectivities(field: str, entry: Effectivity, reference: float) -> list[float]:
    """Θ_0 and Θ_1."""
    indices = IndexSet.total_degree(3, 2)
    u = solve(bespalov_xu(field, "exp", entry.amplitude, terms=3, cells=entry.cells), indices)
    detail = IndexSet.total_degree(3, entry.detail_degree) - indices
    error = math.sqrt(reference**2 - u.energy**2)
    return [estimate(u, detail, form=form, as_published=True).total / error for form in ("B0", "B1")]


def adaptive_run(field: str, coefficient: str, amplitude: float, as_published: bool = True) -> Result:
    with warnings.catch_warnings():
        # The paper's largest squares do touch zero.
        warnings.filterwarnings("ignore", "the field changes sign", Warning)
        problem = bespalov_xu(field, coefficient, amplitude)
    return adapt(problem, tol=2e-2, strategy=Strategy.bespalov_xu(as_published=as_published), progress=False)


def as_printed(amplitude: float, result: Result) -> Run:
    added = {
        number: " ".join("".join(map(str, index)) for index in step.added)
        for number, step in enumerate(result.history, start=1)
        if step.added
    }
    return Run(
        amplitude,
        len(result.history) - 1,
        float(f"{result.estimate.total:.4e}"),
        result.history[-1].dofs,
        added,
    )


def same_run(first: Run, second: Run) -> bool:
    """Mirror-image indices tie, so their order does not count."""
    added = [{step: set(indices.split()) for step, indices in run.added.items()} for run in (first, second)]
    return first[:4] == second[:4] and added[0] == added[1]


def _print_effectivities(number: int) -> bool:
    field, entries = EFFECTIVITY_TABLES[number]
    print(f"Table {number}: effectivity indices for exp(a), {field} field")
    print("amplitude  cells  detail degree   Theta0 printed   Theta1 printed")
    agree = True
    for entry in entries:
        computed = effectivities(field, entry, reference_energy(field, entry.amplitude))
        pairs = list(zip(computed, entry.theta, strict=True))
        close = all(abs(ours - MISPRINTS.get(theirs, theirs)) <= EFFECTIVITY_TOLERANCE for ours, theirs in pairs)
        note = "  DIFFERS" if not close else "  misprint" if MISPRINTS.keys() & set(entry.theta) else ""
        columns = "".join(f"   {ours:.4f}  {theirs:.4f}" for ours, theirs in pairs)
        print(f"{entry.amplitude:9g} {entry.cells:6d} {entry.detail_degree:14d}{columns}{note}", flush=True)
        agree &= close
    return agree


def _print_runs(number: int) -> bool:
    field, coefficient, runs = ADAPTIVE_TABLES[number]
    print(f"Table {number}: adaptive runs for {coefficient}(a), {field} field")
    print("amplitude            K         eta       N_K  added indices")
    agree = True
    for printed in runs:
        clock = time.perf_counter()
        computed = as_printed(printed.amplitude, adaptive_run(field, coefficient, printed.amplitude))
        note = f"  ({time.perf_counter() - clock:.2f} s)" + ("" if same_run(computed, printed) else "  DIFFERS")
        for label, run, end in (("computed", computed, note), ("printed", printed, "")):
            added = "; ".join(f"k={step}: {indices}" for step, indices in run.added.items()) or "none"
            print(
                f"{run.amplitude:9g}  {label:8} {run.steps:2d} {run.eta:11.4e} {run.dofs:9,d}  {added}{end}",
                flush=True,
            )
        agree &= same_run(computed, printed)
    return agree


def print_tables(numbers: Iterable[int]) -> bool:
    """Returns whether everything agrees."""
    agree = True
    for number in numbers:
        agree &= (_print_effectivities if number in EFFECTIVITY_TABLES else _print_runs)(number)
        print()
    print("All values agree with the paper, its misprints aside." if agree else "Some values DIFFER from the paper.")
    return agree
