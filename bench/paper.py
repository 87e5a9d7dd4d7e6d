"""Three of the paper's computations, from problem to result: `python -m bench.paper [--beside FILE]`.

FILE is another implementation, to be timed in the same run. It must have `model(field, coefficient, terms,
amplitude)`, `adapt(model, cells, boundary, grad_t)`, `Grid(box, cells)`, `total_degree(terms, degree)` and
`solve(model, grid, indices, rtol)`.
"""

import argparse
import runpy
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import chaosfem as cf

from .measure import best_seconds, print_table


def _run(field: str, coefficient: str) -> None:
    # The paper's largest square touches zero.
    with warnings.catch_warnings(action="ignore", category=cf.Warning):
        problem = cf.gallery.bespalov_xu(field, coefficient, 1.0)
    cf.adapt(problem, tol=2e-2, strategy=cf.Strategy.bespalov_xu(as_published=True), progress=False)


def _solve() -> None:
    cf.solve(cf.gallery.bespalov_xu("kl", "exp", 1.0, cells=64), cf.IndexSet.total_degree(5, 4), rtol=1e-8)


def _their_run(other: dict[str, Any], field: str, coefficient: str) -> None:
    other["adapt"](other["model"](field, coefficient, 5, 1.0), 2, boundary=False, grad_t=4)


def _their_solve(other: dict[str, Any]) -> None:
    model = other["model"]("kl", "exp", 5, 1.0)
    other["solve"](model, other["Grid"](model.box, 64), other["total_degree"](5, 4), 1e-8)


def _rows(other: dict[str, Any]) -> Iterator[list[str]]:
    cases: dict[str, tuple[Callable[[], object], Callable[[], object]]] = {
        f"Adaptive run: {coefficient}, {field}, amplitude 1, as published": (
            partial(_run, field, coefficient),
            partial(_their_run, other, field, coefficient),
        )
        for field, coefficient in (("kl", "exp"), ("cosine", "square"))
    }
    cases["Solve: exp, kl, P(5,4), 64 x 64 cells, to 1e-8"] = _solve, partial(_their_solve, other)
    ours = {name: (best_seconds(work, repeats=1)[0], best_seconds(work)[0]) for name, (work, _) in cases.items()}
    for name, (first, best) in ours.items():
        row = [name, f"{first:.3f}", f"{best:.3f}"]
        if other:
            (theirs,) = best_seconds(cases[name][1], repeats=1)
            row += [f"{theirs:.1f}", f"{theirs / first:.0f}x, {theirs / best:.0f}x"]
        yield row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--beside", metavar="FILE")
    path = parser.parse_args().beside
    header = ["Computation", "First call, s", "Best of 5, s", *(["Other, s", "Ratios"] if path else [])]
    print_table(header, _rows(runpy.run_path(path) if path else {}))
