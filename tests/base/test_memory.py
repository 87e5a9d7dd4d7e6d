"""A run stays within the memory that it may use, keeps its last step, and gives back what it has freed."""

import os
import sys

import pytest

import chaosfem as cf
from support.processes import python

guarded = pytest.mark.skipif(
    sys.platform != "linux" or "ASAN_OPTIONS" in os.environ, reason="only Linux has the guard, and its own allocator"
)

LIMITED_RUN = """
    import ctypes, os, resource, warnings
    def status(name):
        return 1024 * int(open("/proc/self/status").read().split(name + ":")[1].split()[0])
    problem = {problem}
    cf.adapt(problem, rtol=0.5)
    files = lambda: status("RssFile") if {now!r} == "VmRSS" else 0
    limit = status({now!r}) - files() + 250_000_000
    {limit}
    with warnings.catch_warnings(record=True) as said:
        result = cf.adapt(problem, rtol=1e-7)
    assert "GB of memory" in str(said[0].message)
    held = status("VmRSS")
    ctypes.CDLL(None).malloc_trim(0)
    assert held - status("VmRSS") < 40_000_000, "freed memory was kept"
    assert not result.converged and result.solution.std().max() > 0
    print((status({peak!r}) - files()) / limit, result.history[-1].unknowns)
"""
LIMITS = {
    "resident": {"now": "VmRSS", "peak": "VmHWM", "limit": "os.environ['CHAOSFEM_MEMORY'] = f'{limit / 1e6}MB'"},
    "address space": {
        "now": "VmSize",
        "peak": "VmPeak",
        "limit": "resource.setrlimit(resource.RLIMIT_AS, (limit, -1))",
    },
}


@guarded
@pytest.mark.parametrize("kind", LIMITS)
@pytest.mark.parametrize(
    "problem", [pytest.param("cf.gallery.l_shape(terms=10)", marks=pytest.mark.slow), "cf.gallery.heat_block()"]
)
def test_a_run_stays_below_its_limit_and_returns_its_last_step(problem, kind):
    peak, unknowns = map(float, python(LIMITED_RUN.format(problem=problem, **LIMITS[kind])).split())
    assert peak < 1
    assert unknowns > 5000


@guarded
@pytest.mark.parametrize("allocate", ["np.empty(shape)", "np.zeros(shape)", "cf._core.empty(*shape)"])
def test_memory_counts_before_it_is_written(allocate):
    """In a new process, since an older one has freed memory to give."""
    code = f"""
        import os, numpy as np
        from chaosfem._base.runtime import running
        os.environ["CHAOSFEM_MEMORY"] = f"{{cf._core.resident_bytes() / 1e6 + 400}}MB"
        shape, held = (1000, 5000), []
        try:
            with running():
                held.extend({allocate} for _ in range(100))
        except cf.TooLargeError:
            print(len(held), {allocate}.size)
    """
    count, size_after_the_call = map(int, python(code).split())
    assert 7 <= count <= 10
    assert size_after_the_call == 5_000_000


@pytest.mark.slow
@guarded
def test_freed_memory_is_given_back():
    code = """
        problem = cf.gallery.l_shape(terms=5)
        cf.adapt(problem, rtol=0.1)
        before = cf._core.resident_bytes()
        result = cf.adapt(problem, rtol=7e-3)
        status = open("/proc/self/status").read()
        highest, files = (1024 * int(status.split(name)[1].split()[0]) for name in ("VmHWM:", "RssFile:"))
        peak = highest - files
        print((cf._core.resident_bytes() - before) / (peak - before))
    """
    assert float(python(code)) < 0.4


@pytest.mark.slow
@guarded
def test_calls_that_each_free_little_do_not_pile_it_up():
    """Pieces below 64 kB come from the heap, and one that is held keeps the heap from shrinking."""
    code = """
        import os, numpy as np
        from chaosfem._base.runtime import running
        os.environ["CHAOSFEM_MEMORY"] = "800MB"
        before, held = cf._core.resident_bytes(), []
        for megabytes in range(20, 201, 20):
            with running():
                pieces = [np.ones(6250) for _ in range(20 * megabytes)]
                held.append(pieces[-1])
                del pieces
        print(cf._core.resident_bytes() - before)
    """
    assert int(python(code)) < 800e6 / 16


@guarded
@pytest.mark.parametrize(("mapped", "outcome"), [("file", "solved"), ("shared memory", "refused")])
def test_mapped_pages_count_only_if_linux_cannot_drop_them(mapped, outcome):
    """The file is made beside the tests, since the folder for temporary files may itself be in memory."""
    code = f"""
        import mmap, os, tempfile, numpy as np
        problem = cf.gallery.unit_square(terms=0, cells=32)
        cf.solve(problem)
        os.environ["CHAOSFEM_MEMORY"] = f"{{cf._core.resident_bytes() / 1e6 + 100}}MB"
        with tempfile.TemporaryFile(dir={os.path.dirname(__file__)!r}) as file:
            file.truncate(150_000_000)
            pages = mmap.mmap(file.fileno() if {mapped == "file"} else -1, 150_000_000)
        assert not np.frombuffer(pages, np.uint8)[::1024].any()
        try:
            cf.solve(problem)
            print("solved")
        except cf.TooLargeError:
            print("refused")
    """
    assert python(code) == outcome


@pytest.mark.parametrize("text", ["lots", "8", "-1GB", "0MB"])
def test_a_bad_setting_is_named(text, monkeypatch):
    problem = cf.gallery.l_shape(terms=0)
    monkeypatch.setenv("CHAOSFEM_MEMORY", text)
    with pytest.raises(ValueError, match="CHAOSFEM_MEMORY must be a size"):
        cf.solve(problem)
