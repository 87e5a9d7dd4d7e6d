"""Results do not depend on threads or vector levels, and the core is safe among threads, forks and signals."""

import gc
import os
import shutil
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import chaosfem as cf
from chaosfem import _core
from support.processes import python

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="uses fork, affinity or /proc")
RUNS = {
    "affine": lambda **options: cf.adapt(cf.gallery.l_shape(), rtol=3e-2, **options),
    "lognormal": lambda **options: cf.adapt(cf.gallery.darcy(terms=6), rtol=4e-3, order=2, **options),
    "3D": lambda **options: cf.adapt(cf.gallery.heat_block(), rtol=0.12, **options),
    "paper": lambda **options: cf.adapt(
        cf.gallery.bespalov_xu("kl", "exp", 0.8), tol=2e-2, strategy=cf.Strategy.bespalov_xu(), **options
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_thread_counts_give_identical_bits(name):
    first, *others = (RUNS[name](threads=threads) for threads in (1, 2, 2, 3))
    for other in others:
        np.testing.assert_array_equal(other.solution.modes, first.solution.modes)
        assert other.estimate.total == first.estimate.total


@pytest.mark.parametrize("name", RUNS)
def test_vector_levels_agree_to_rounding(name):
    widest = RUNS[name]()
    try:
        for level in _core.vector_levels():
            _core.set_vector_level(level)
            result = RUNS[name]()
            np.testing.assert_allclose(result.solution.modes, widest.solution.modes, atol=1e-11)
            assert result.estimate.total == pytest.approx(widest.estimate.total, rel=1e-7)
    finally:
        _core.set_vector_level(_core.vector_levels()[-1])


def test_python_threads_can_share_a_problem():
    problem, indices = cf.gallery.darcy(terms=4, cells=24), cf.IndexSet.total_degree(4, 2)
    with ThreadPoolExecutor(4) as pool:
        solutions = list(pool.map(lambda threads: cf.solve(problem, indices, threads=threads), [1, 2, None, 1] * 2))
    for solution in solutions:
        np.testing.assert_array_equal(solution.modes, cf.solve(problem, indices).modes)


def test_a_thread_count_lasts_for_its_call_only():
    before = _core.thread_count()
    with pytest.raises(ValueError, match="indices"):
        cf.solve(cf.gallery.cookies(), threads=5)
    assert _core.thread_count() == before


FORKING = """
    import multiprocessing, signal
    signal.alarm(60)
    def energy(_):
        return cf.solve(cf.gallery.cookies(cells=48), cf.IndexSet.total_degree(9, 1), threads=2).energy
    before = energy(0)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        print({before, *pool.map(energy, range(4)), energy(0)} == {before})
"""


@on_linux
def test_solves_work_after_a_fork():
    assert python(FORKING) == "True"


@pytest.fixture
def other_openmp(tmp_path):
    """Under conda, libgomp is a link to LLVM's library. Intel's is the same code."""
    libraries = [*sorted(Path("/usr/lib").glob("llvm-*/lib/libomp.so.5")), *Path(sys.prefix).glob("lib/libiomp5.so")]
    if not libraries or not _core.has_openmp():
        pytest.skip("needs threads, and LLVM's or Intel's OpenMP library")
    (tmp_path / "libgomp.so.1").symlink_to(libraries[0])
    return tmp_path / "libgomp.so.1"


@on_linux
def test_forks_work_where_another_library_stands_in_for_gnu_openmp(other_openmp):
    code = f"{FORKING}\n    print({str(other_openmp.resolve())!r} in open('/proc/self/maps').read())"
    assert python(code, LD_LIBRARY_PATH=str(other_openmp.parent)).split() == ["True", "True"]


@on_linux
def test_the_import_is_silent_and_the_wait_short_where_another_library_stands_in_for_gnu_openmp(other_openmp):
    code = f"import chaosfem, ctypes; print(ctypes.CDLL({str(other_openmp)!r}).kmp_get_blocktime())"
    environment = os.environ | {"LD_LIBRARY_PATH": str(other_openmp.parent)}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("1\n", "")


NEIGHBOUR = """
static __thread int visits;
int visit(void) {
  int fewest = 99;
#pragma omp parallel num_threads(3) reduction(min : fewest)
  fewest = ++visits;
  return fewest;
}
"""
"""Another OpenMP library. It tells how many of its calls the youngest of its threads has seen."""


@on_linux
@pytest.mark.skipif(not shutil.which("gcc"), reason="needs GCC")
def test_a_fork_leaves_the_threads_of_another_library_alone_and_the_child_can_solve(tmp_path):
    (tmp_path / "neighbour.c").write_text(NEIGHBOUR)
    subprocess.run(["gcc", "-shared", "-fPIC", "-fopenmp", "neighbour.c", "-o", "visit.so"], cwd=tmp_path, check=True)
    code = f"""
        import ctypes, os, signal
        def energy(threads):
            return cf.solve(cf.gallery.cookies(cells=48), cf.IndexSet.total_degree(9, 1), threads=threads).energy
        def solves_in_descendants(generations):
            if os.fork():
                return os.wait()[1] == 0
            signal.alarm(60)
            is_right = energy(2) == serial and (generations == 1 or solves_in_descendants(generations - 1))
            os._exit(not is_right)
        serial = energy(1)
        visit = ctypes.CDLL({str(tmp_path / "visit.so")!r}).visit
        print(visit(), solves_in_descendants(2), visit())
    """
    # The gallery too must start no threads in the parent.
    assert python(code, OMP_NUM_THREADS="1") == "1 True 2"


@pytest.mark.parametrize(
    "call", ["cf.solve(problem, indices)", pytest.param("cf.adapt(problem, rtol=0.1)", marks=pytest.mark.slow)]
)
def test_a_program_may_end_while_a_daemon_thread_solves(call):
    code = f"""
        import threading, time
        problem, indices = cf.gallery.cookies(cells=24), cf.IndexSet.total_degree(9, 1)
        def work():
            while True:
                {call}
        {call}
        threading.Thread(target=work, daemon=True).start()
        time.sleep(0.05)
        print("ended")
    """
    assert [python(code) for _ in range(3)] == ["ended"] * 3


@on_linux
def test_the_environment_and_the_affinity_limit_the_threads():
    assert python("print(cf._core.thread_count())", OMP_NUM_THREADS="1") == "1"
    pin = "import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))]); print(cf._core.thread_count())"
    assert python(pin) == "1"


@on_linux
def test_a_signal_stops_a_call_into_the_core():
    # The call would take hours, so returning at all shows that the core polls.
    code = """
        import numpy as np, signal
        signal.signal(signal.SIGALRM, signal.default_int_handler)
        indices = cf.IndexSet.total_degree(3, 40)
        signal.setitimer(signal.ITIMER_REAL, 0.2)
        try:
            indices.neighbours(indices)
        except KeyboardInterrupt:
            print("stopped", cf.solve(cf.gallery.l_shape(terms=0)).energy > 0)
    """
    assert python(code) == "stopped True"


def test_a_run_is_freed_without_the_cycle_collector():
    gc.collect()
    gc.disable()
    try:
        meshes = []
        cf.adapt(
            cf.gallery.darcy(terms=4), rtol=2e-2, callback=lambda step: meshes.append(weakref.ref(step.solution.mesh))
        )
        assert [mesh() for mesh in meshes] == [None] * len(meshes)
    finally:
        gc.enable()


@pytest.mark.slow
@on_linux
@pytest.mark.skipif("ASAN_OPTIONS" in os.environ, reason="the sanitizer holds freed memory back")
def test_repeated_solves_do_not_leak():
    code = """
        def resident_megabytes(repeats):
            for _ in range(repeats):
                for problem in (cf.gallery.darcy(terms=5, cells=32), cf.gallery.unit_square(terms=5, cells=32)):
                    u = cf.solve(problem, cf.IndexSet.total_degree(5, 2))
                    cf.estimate(u), u.quantity(cf.Flux("top"))
            return int(open("/proc/self/statm").read().split()[1]) * 4096 / 1e6
        before = resident_megabytes(5)
        resident_megabytes(27)
        # The allocator may hold a few megabytes for a while.
        print(min(resident_megabytes(1) for _ in range(4)) - before)
    """
    assert float(python(code)) < 5


@on_linux
@pytest.mark.skipif(not _core.has_openmp(), reason="needs threads")
def test_threads_wait_briefly_and_the_environment_stays_as_it_was():
    command = [sys.executable, "-c", "import chaosfem, os; print(os.environ.get('GOMP_SPINCOUNT'))"]
    done = subprocess.run(command, env=os.environ | {"OMP_DISPLAY_ENV": "verbose"}, capture_output=True, text=True)
    assert done.stdout.strip() == "None"
    assert "GOMP_SPINCOUNT = '3000'" in done.stderr or "KMP_BLOCKTIME" in done.stderr
