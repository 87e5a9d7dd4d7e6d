"""The Galerkin system solved with SciPy alone: CG on the sum of Kronecker products, with the mean as preconditioner."""

import math
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from scipy.sparse import csr_array

import chaosfem as cf

from ..measure import Floats, Ints
from .accuracy import Moments
from .cases import CORES, QUADRATURE
from .solvers import symmetric_lu
from .timing import Measurement, Task, posed_afresh

Term = tuple[Ints, csr_array, csr_array]
"""The indices that G couples, G on those, and K."""


def _product(vectors: Floats, terms: list[Term]) -> Floats:
    image = np.zeros_like(vectors)
    for rows, coupling, stiffness in terms:
        image[rows] += coupling @ (stiffness @ vectors[rows].T).T
    return image


def _run(task: Task, indices: cf.IndexSet, accuracy: float, pool: ThreadPoolExecutor) -> Measurement:
    """Stops at the first step that meets the accuracy. The clock stands still while that is checked."""
    problem, capped = posed_afresh(task.problem), Measurement(task.cap, math.nan, f"{len(indices)} indices", "capped")
    start = time.perf_counter()
    system = cf.assemble(problem, indices, quadrature=QUADRATURE, threads=CORES)
    terms: list[Term] = []
    for gamma, coupling, stiffness in system.terms():
        rows = np.unique(coupling.indices)
        terms.append((rows, coupling[rows][:, rows], stiffness))
        if not any(gamma):
            factors = symmetric_lu(stiffness)
        if time.perf_counter() - start > task.cap:
            return capped
    shares = [terms[k::CORES] for k in range(CORES)]
    residual = system.rhs.reshape(len(indices), -1).copy()
    solution, direction, energy, step = np.zeros_like(residual), np.zeros_like(residual), 1.0, 0
    while time.perf_counter() - start < task.cap:
        parts = pool.map(lambda part: factors.solve(part.T).T, np.array_split(residual, CORES))
        correction, previous = np.vstack(list(parts)), energy
        energy = float(np.vdot(residual, correction))
        direction = correction + energy / previous * direction
        image = np.asarray(sum(pool.map(partial(_product, direction), shares)))
        length = energy / np.vdot(direction, image)
        solution += length * direction
        residual -= length * image
        step, stopped = step + 1, time.perf_counter()
        if (error := task.reference.error(Moments.of(system.solution(solution.ravel())))) <= accuracy:
            return Measurement(stopped - start, error, f"{len(indices)} indices, {len(terms)} terms; {step} steps")
        start += time.perf_counter() - stopped
    return capped


def kronecker_measurement(task: Task, indices: cf.IndexSet, accuracy: float) -> Measurement:
    # The early steps are no solutions yet, which `system.solution` would point out.
    with ThreadPoolExecutor(CORES) as pool, warnings.catch_warnings(action="ignore", category=cf.Warning):
        runs = [_run(task, indices, accuracy, pool)]
        while len(runs) < task.repeats and sum(run.seconds for run in runs) < task.cap / 4:
            runs.append(_run(task, indices, accuracy, pool))
    return min(runs, key=lambda run: run.seconds)
