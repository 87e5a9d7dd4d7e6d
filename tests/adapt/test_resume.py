import shutil
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import chaosfem as cf


def assert_same_result(first, second):
    np.testing.assert_array_equal(first.solution.mesh.cells, second.solution.mesh.cells)
    np.testing.assert_array_equal(first.solution.modes, second.solution.modes)
    assert [replace(step, seconds=0) for step in first.history] == [replace(step, seconds=0) for step in second.history]


def assert_alike(first, second):
    """A run with several levels solves on them again when it resumes, which may tip a cell's marking."""
    assert first.converged
    assert first.estimate.total == pytest.approx(second.estimate.total, rel=0.1)
    assert first.history[-1].unknowns == pytest.approx(second.history[-1].unknowns, rel=0.2)
    assert first.solution.energy == pytest.approx(second.solution.energy, rel=1e-3)


SINGLE = cf.Strategy(levels="single")
CASES = {
    "energy": (cf.gallery.l_shape, {"rtol": 1e-2, "order": 2, "strategy": SINGLE}),
    "goal": (lambda: cf.gallery.darcy(terms=4), {"rtol": 1e-3, "goal": cf.Flux("right"), "strategy": SINGLE}),
    "3D": (cf.gallery.heat_block, {"rtol": 0.15}),
    "paper": (lambda: cf.gallery.bespalov_xu("kl", "exp", 1), {"tol": 2e-2, "strategy": cf.Strategy.bespalov_xu()}),
}


@pytest.mark.parametrize("case", ["energy", pytest.param("goal", marks=pytest.mark.slow), "3D", "paper"])
def test_resuming_from_any_step_repeats_the_unbroken_run(case, tmp_path):
    build, options = CASES[case]
    unbroken, path = cf.adapt(build(), **options), tmp_path / "run.chaosfem"
    for last in (0, len(unbroken.history) // 2, len(unbroken.history) - 1):
        dofs = unbroken.history[last].dofs
        stopped = cf.adapt(build(), checkpoint=path, callback=lambda step, dofs=dofs: step.dofs >= dofs, **options)
        for start in (path, stopped):
            assert_same_result(cf.adapt(build(), start=start, **options), unbroken)


def test_a_run_with_levels_resumes_from_any_step(tmp_path):
    problem = cf.gallery.l_shape(terms=10)
    unbroken = cf.adapt(problem, rtol=0.03)
    assert unbroken.history[-1].unknowns < unbroken.history[-1].dofs
    path = tmp_path / "run.chaosfem"
    for last in unbroken.history[1::2]:
        cf.adapt(problem, rtol=0.03, checkpoint=path, callback=lambda step, last=last: step.dofs >= last.dofs)
        assert_alike(cf.adapt(problem, rtol=0.03, start=path), unbroken)


UNFINISHED_RUN = """
import sys
import chaosfem as cf

def report(step):
    print(flush=True)
    if step.estimate < 3e-2:
        sys.stdin.read()

cf.adapt(cf.gallery.l_shape(), tol=1.2e-2, checkpoint=sys.argv[1], callback=report)
"""
"""It prints a line for each step. Short of its tolerance it waits, so that even a late kill finds it running."""


@pytest.mark.parametrize("steps", [1, 3, 5])
def test_a_killed_run_resumes(steps, tmp_path):
    path = tmp_path / "run.chaosfem"
    command = [sys.executable, "-c", UNFINISHED_RUN, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for _ in range(steps):
            assert process.stdout.readline()
        process.kill()
    assert process.returncode == (1 if sys.platform == "win32" else -signal.SIGKILL)

    problem, later_steps = cf.gallery.l_shape(), []
    resumed = cf.adapt(problem, tol=1.2e-2, start=path, callback=later_steps.append)
    # It takes the last saved step again, and then at least one that is new.
    assert 2 <= len(later_steps) <= 1 + len(resumed.history) - steps
    assert_alike(resumed, cf.adapt(problem, tol=1.2e-2))


def test_a_tolerance_can_be_tightened_from_a_result_or_a_solve():
    problem = cf.gallery.unit_square(terms=4)
    loose = cf.adapt(problem, rtol=3e-2, order=2)
    tight = cf.adapt(problem, rtol=5e-3, start=loose)
    assert tight.solution.order == 2
    assert [step.dofs for step in tight.history[: len(loose.history)]] == [step.dofs for step in loose.history]
    solved = cf.solve(problem, cf.IndexSet.total_degree(4, 1), order=2)
    assert cf.adapt(problem, rtol=5e-3, start=solved).solution.energy == pytest.approx(tight.solution.energy, rel=5e-5)


def test_an_interrupt_carries_the_last_step():
    def interrupt(step):
        if step.dofs > 1000:
            raise KeyboardInterrupt

    problem = cf.gallery.l_shape()
    with pytest.raises(KeyboardInterrupt) as caught:
        cf.adapt(problem, rtol=5e-2, callback=interrupt)
    assert_alike(cf.adapt(problem, rtol=5e-2, start=caught.value.result), cf.adapt(problem, rtol=5e-2))


MESH = cf.Mesh.rectangle(cells=4, cell_type="triangle")


def posed(mesh=MESH, amplitude=0.3, distribution=None, transform=cf.exp, **changes):
    field = cf.cosine_field(amplitude, terms=3, distribution=distribution or cf.Uniform())
    data = {"source": 1, "dirichlet": {"left": 0}, "neumann": {"top": 1}, "robin": {"right": (1, 0)}}
    return cf.Diffusion(mesh, transform(field), **(data | changes))


@pytest.mark.parametrize(
    ("changes", "part"),
    [
        ({"amplitude": 0.31}, "coefficient"),
        ({"transform": cf.square}, "coefficient"),
        ({"distribution": cf.TruncatedNormal()}, "parameters"),
        ({"source": 2}, "source"),
        ({"dirichlet": {"bottom": 0}}, "Dirichlet"),
        ({"dirichlet": {"left": 1}}, "Dirichlet"),
        ({"neumann": {"bottom": 1}}, "Neumann"),
        ({"robin": {"right": (2, 0)}}, "Robin"),
        ({"mesh": cf.Mesh.rectangle((0, 2), cells=4, cell_type="triangle")}, "mesh"),
    ],
)
def test_a_start_from_another_problem_is_refused(changes, part):
    with pytest.raises(ValueError, match=f"start belongs to another problem.*{part}"):
        cf.adapt(posed(**changes), rtol=0.05, start=cf.adapt(posed(), rtol=0.1))


@pytest.mark.parametrize("kind", [ZeroDivisionError, SystemExit])
@pytest.mark.parametrize("culprit", ["callback", "source"])
def test_any_exception_carries_the_last_step(culprit, kind):
    steps = []

    def fail_late(name):
        if name == culprit and len(steps) >= 2:
            raise kind

    def callback(step):
        steps.append(step)
        fail_late("callback")

    with pytest.raises(kind) as caught:
        cf.adapt(posed(source=lambda x: fail_late("source") or 1 + x[0]), rtol=0.01, callback=callback)
    assert caught.value.result.solution is steps[-1].solution


def test_a_checkpoint_that_cannot_be_written_loses_no_step(tmp_path):
    folder = tmp_path / "gone"
    folder.mkdir()
    with pytest.raises(FileNotFoundError) as caught:
        cf.adapt(posed(), rtol=0.01, checkpoint=folder / "run", callback=lambda step: shutil.rmtree(folder))
    assert len(caught.value.result.history) == 2


def test_a_warning_that_is_an_error_loses_no_step():
    with pytest.raises(cf.Warning, match="max_steps") as caught:
        cf.adapt(posed(), rtol=0.01, max_steps=2)
    assert len(caught.value.result.history) == 2


def test_a_checkpoint_gets_its_fluxes_once_at_the_end(tmp_path):
    path = tmp_path / "run"
    problem = posed()
    flux = cf.Flux("left")

    def look(step):
        with pytest.raises(ValueError, match=r"load\(path, problem\)"):
            cf.load(path).quantity(flux)
        assert cf.load(path, problem).quantity(flux).std() == pytest.approx(step.solution.quantity(flux).std())

    u = cf.adapt(problem, rtol=0.1, checkpoint=path, callback=look).solution
    np.testing.assert_array_equal(cf.load(path).quantity(flux).modes, u.quantity(flux).modes)
